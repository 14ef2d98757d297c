"""BGEN, sound and damaged, and the calls that are made of its dosages and a .pgen's."""

import shutil
import subprocess
from fractions import Fraction
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
import pgenlib
import pytest
from bed_reader import open_bed
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from spa_cli import DataError, UsageError, scan
from spa_cli.execution.journal import Journal
from spa_cli.genotypes.model import MISSING, UNCERTAIN
from tests.cohorts import invoke
from tests.genotypes.builders import (
    Probabilities,
    Row,
    default_people,
    default_rows,
    write_bgen,
    write_pgen,
)
from tests.genotypes.reading import expected, open_files, random_genotypes, read

GENOTYPES = random_genotypes(12, 30)
TRUTH = expected(GENOTYPES, default_rows(12))
COMPRESSIONS = ["zlib", "zstd", None]


def random_variant(seed, n_people, n_alleles, ploidies, phased, bits):
    """`Probabilities`, and each person's exact dosage of each allele on the scale of 0 to 2."""
    random, most = np.random.default_rng(seed), 2**bits - 1
    ploidy, missing = random.choice(ploidies, n_people), random.random(n_people) < 0.05
    stored, dosages = [], []
    for copies, is_missing in zip(ploidy.tolist(), missing, strict=True):
        unordered = combinations_with_replacement(range(n_alleles), copies)
        groups = [sorted(unordered, key=lambda genotype: genotype[::-1])]
        if phased:
            groups = [[(allele,) for allele in range(n_alleles)]] * copies
        own = [Fraction(0)] * n_alleles
        for group in groups:
            shares = random.multinomial(most, random.dirichlet([0.15] * len(group))).tolist()
            stored += [0 if is_missing else share for share in shares[:-1]]
            for genotype, share in zip(group, shares, strict=True):
                for allele in genotype:
                    own[allele] += Fraction(2 * share, most * copies)
        dosages.append(None if is_missing or not copies else own)
    return Probabilities(stored, ploidy + 128 * missing, phased, bits), dosages


def slow_call(dosage, bits, threshold):
    """PLINK 2 first rounds REF's dosage to 16,384ths, by adding half of 2^bits."""
    half = Fraction(2 ** (bits - 1), 2**bits - 1) % 1
    dosage = 2 - Fraction(int((2 - dosage) * 16384 + half), 16384)
    nearest = int(dosage + Fraction(1, 2))
    return nearest if abs(dosage - nearest) <= threshold else UNCERTAIN + nearest


@settings(max_examples=100)
@given(
    seed=st.integers(0, 10**6),
    n_people=st.integers(1, 40),
    n_alleles=st.sampled_from([2, 2, 3, 4]),
    ploidies=st.sampled_from([[2], [1], [1, 2], [0, 1], [0], [0, 1, 2], [1, 2, 3]]),
    phased=st.booleans(),
    bits=st.sampled_from([1, 5, 8, 8, 16, 23, 32]),
    compression=st.sampled_from(COMPRESSIONS),
    threshold=st.sampled_from([0, 0.1, 0.3, 0.49]),
)
def test_calls_follow_the_probabilities(
    seed, n_people, n_alleles, ploidies, phased, bits, compression, threshold, tmp_path
):
    variant, dosages = random_variant(seed, n_people, n_alleles, ploidies, phased, bits)
    alts = "CGT"[: n_alleles - 1]
    row = Row("X", 5, alt=",".join(alts))
    path = write_bgen(tmp_path / "g.bgen", [variant], [row], None, compression, index=seed % 2)
    people = np.flatnonzero(variant.ploidy & 63 <= 2)
    if len(people) < n_people:
        with pytest.raises(DataError, match=r"X:5\): person \d+ has more than two alleles"):
            read(bgen=path)
    if len(people):
        own = [dosages[person] for person in people]
        assert read(bgen=path, people=people, hard_call_threshold=threshold) == [
            (f"X:5:A:{alt}", [slow_call(d[number], bits, threshold) if d else MISSING for d in own])
            for number, alt in enumerate(alts, 1)
        ]


def plink2(*arguments):
    command = ["plink2", *map(str, arguments), "--threads", "1", "--memory", "700"]
    subprocess.run(command, check=True, capture_output=True)


def as_counts(found):
    codes = np.array([codes for _, codes in sorted(found, key=lambda f: int(f[0].split(":")[1]))])
    return np.where(codes > 2, -127, codes)


@pytest.mark.skipif(not shutil.which("plink2"), reason="needs plink2")
@settings(max_examples=5, phases=[Phase.generate])
@given(
    seed=st.integers(0, 10**6),
    compression=st.sampled_from(COMPRESSIONS[:2]),
    threshold=st.sampled_from([0.1, 0.2, 0.25, 0]) | st.floats(0, 0.499),
)
def test_calls_are_those_of_plink2(seed, compression, threshold, tmp_path):
    kinds = [(p, phased, bits) for p in ([2], [1, 2]) for phased in (0, 1) for bits in (3, 8, 16)]
    variants = [random_variant(seed + at, 100, 2, *kind)[0] for at, kind in enumerate(kinds)]
    # Every dosage from 0 to 1 that PLINK 2 can hold, so that the threshold itself is met.
    ladder = np.arange(0, 65536, 4)[int(threshold * 16384) :][:50].tolist()
    ladder += [max(ladder[0] - 4 * step, 0) for step in range(50)]
    variants.append(Probabilities([p for b in ladder for p in (65535 - b, b)], [2] * 100, bits=16))
    bgen, made = write_bgen(tmp_path / "g.bgen", variants, compression=compression), tmp_path / "p"
    plink2("--bgen", bgen, "ref-first", "--make-pgen", "--out", made)
    for chosen in (None, threshold):
        option = [] if chosen is None else ["--hard-call-threshold", f"{chosen:.17f}"]
        plink2("--bgen", bgen, "ref-first", *option, "--make-bed", "--out", tmp_path / "b")
        with open_bed(tmp_path / "b.bed", num_threads=1) as bed:
            truth = bed.read(dtype="int8").T
        found = read(bgen=bgen, hard_call_threshold=chosen)
        assert np.array_equal(as_counts(found), truth)
        assert read(pfile=made, hard_call_threshold=chosen) == found


@pytest.mark.skipif(not shutil.which("plink2"), reason="needs plink2")
@pytest.mark.parametrize("version", ["bgen-1.2", "bgen-1.3"])
def test_a_bgen_that_plink2_wrote(version, tmp_path):
    prefix = write_pgen(tmp_path / "p", GENOTYPES)
    plink2("--pfile", prefix, "--export", version, "ref-first", "--out", tmp_path / "g")
    assert read(bgen=tmp_path / "g.bgen") == TRUTH
    assert open_files(bgen=tmp_path / "g.bgen").samples.iids == default_people(30)


def test_a_bgen_and_an_index_that_the_library_wrote(tmp_path, caplog):
    from bgen import BgenWriter

    with BgenWriter(str(tmp_path / "g.bgen"), 30, default_people(30)) as writer:
        for row, calls in zip(default_rows(12), GENOTYPES, strict=True):
            chances = np.vstack([np.eye(3), [np.nan] * 3])[calls]
            writer.add_variant("", row.id, row.chrom, row.pos, [row.ref, row.alt], chances)
    assert (tmp_path / "g.bgen.bgi").exists()
    assert read(bgen=tmp_path / "g.bgen") == TRUTH
    assert "does not fit" not in caplog.text


def test_a_pgen_keeps_its_own_calls_unless_asked(tmp_path):
    prefix = write_pgen(tmp_path / "g", [[0] * 5])
    with pgenlib.PgenWriter(f"{prefix}.pgen".encode(), 5, 1, False, dosage_present=True) as writer:
        writer.append_dosages(np.array([0, 0.05, 0.8, 1.55, -9]))
    assert read(pfile=prefix)[0][1] == [0, 0, UNCERTAIN + 1, UNCERTAIN + 2, MISSING]
    assert read(pfile=prefix, hard_call_threshold=0.3)[0][1] == [0, 0, 1, UNCERTAIN + 2, MISSING]
    assert read(pfile=prefix, hard_call_threshold=0)[0][1][:2] == [0, UNCERTAIN]


def test_shards_merge_and_a_journal_resumes(study, monkeypatch):
    monkeypatch.chdir(study.folder)
    options = {"bgen": write_bgen("g.bgen", study.genotypes), "hard_call_threshold": 0.2}
    for shard in "12":
        study.printed(**options, shard=f"{shard}/2", out=shard)
    invoke("merge", "1", "2", "--out", "merged")
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "discard", lambda _: None)
        study.printed(**options, out="whole")
    Path("whole").unlink()
    Path("whole.json").unlink()
    with pytest.raises(DataError, match="--hard-call-threshold differs"):
        study.printed(bgen="g.bgen", out="whole", resume=True)
    study.printed(**options, out="whole", resume=True)
    assert Path("merged").read_text() == Path("whole").read_text() == study.printed()


def test_the_log_says_what_uncertain_dosages_cost(tmp_path, capsys):
    def variant(*heterozygous):
        shares = [*heterozygous, *[0] * (200 - len(heterozygous))]
        return Probabilities([p for share in shares for p in (255 - share, share)], [2] * 200)

    variants = [variant(255, 255, 200, 60), variant(190), variant(*[200] * 25)]
    (tmp_path / "r.bed").write_text("1\t0\t900\tG\n")
    rows = (f"{iid} {at % 2}\n" for at, iid in enumerate(default_people(200)))
    (tmp_path / "y").write_text("IID y\n" + "".join(rows))
    options = {"regions": tmp_path / "r.bed", "pheno": tmp_path / "y", "permutations": 20}
    bgen = write_bgen(tmp_path / "g.bgen", variants)
    assert scan(bgen=bgen, **options).mac.item() == 2
    log = capsys.readouterr().err
    assert "3 dosages were uncertain" in log
    assert "cost 2 of 4 rare alleles (50%)" in log
    assert scan(bgen=bgen, hard_call_threshold=0.3, **options).mac.item() == 4
    assert "uncertain" not in capsys.readouterr().err.replace(str(tmp_path), "")
    with pytest.raises(DataError, match="cost all 1 rare allele"):
        scan(bgen=write_bgen(bgen, variants[1:2]), **options)


@pytest.mark.parametrize(
    ("text", "fids", "iids"),
    [
        ("ID_1 ID_2 missing sex\n0 0 0 D\nf a 0 1\ng b 0 2\n", ["f", "g"], ["a", "b"]),
        ("ID\r\n0\r\na\r\n\r\nb\r\n", None, ["a", "b"]),
        ("ID_1 ID_2 missing\n0 0 0\na NA 0\nb NA 0", None, ["a", "b"]),
        ("ID_1\tID_2\nf\ta 1\n0\t0\n", ["f", "0"], ["a 1", "0"]),
    ],
)
@pytest.mark.parametrize("ids", [True, False])
def test_a_sample_file_names_the_people(text, fids, iids, ids, tmp_path):
    bgen = write_bgen(tmp_path / "g.bgen", [[0, 1]], ids=ids)
    for name, options in ("other", {"sample": str(tmp_path / "other")}), ("g.sample", {}):
        (tmp_path / name).write_text(text)
        files = open_files(bgen=bgen, **options)
        assert (files.samples.fids, files.samples.iids) == (fids, iids)
        assert files.paths == [bgen, str(tmp_path / name)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "holds no IDs.*--sample"),
        ("", "not an Oxford"),
        ("a a 0 0 1 -9\nb b 0 0 1 -9\n", "not an Oxford"),
        ("ID\n0\na\n", "lists 1 person, but .* has 2"),
        ("ID_1 ID_2\n0 0\na a\nb\n", "line 4: it has 1 column"),
        ("ID_1 ID_2\n0 0\nb b\na a\n", "another order.*person 1 is a, not b"),
    ],
)
def test_people_who_do_not_fit_are_refused(text, message, tmp_path):
    bgen = write_bgen(tmp_path / "g.bgen", [[0, 1]], people="ab", ids=text is not None)
    if text is not None:
        (tmp_path / "g.sample").write_text(text)
    with pytest.raises(DataError, match=message):
        open_files(bgen=bgen)


def test_other_files_and_options_are_told_apart(tmp_path):
    bgen = Path(write_bgen(tmp_path / "g.bgen", GENOTYPES))
    with pytest.raises(UsageError, match="people of --bgen"):
        open_files(vcf=bgen, sample="x")
    with pytest.raises(DataError, match="Give it with --bgen"):
        open_files(vcf=bgen)
    data = bgen.read_bytes()
    for content, message in (data[:20] + b"\5" + data[21:], "older"), (b"#" * 99, "not a BGEN"):
        bgen.write_bytes(content)
        with pytest.raises(DataError, match=message):
            open_files(bgen=bgen)


@pytest.mark.parametrize("index", [b"junk", "moved", "shorter"])
def test_an_index_that_does_not_fit_is_set_aside(index, tmp_path, caplog):
    rows = [row._replace(pos=row.pos + (index == "moved")) for row in default_rows(12)]
    count = 11 if index == "shorter" else 12
    other = write_bgen(tmp_path / "other", GENOTYPES[:count], rows[:count], index=True)
    bgen = write_bgen(tmp_path / "g.bgen", GENOTYPES)
    content = index if isinstance(index, bytes) else Path(f"{other}.bgi").read_bytes()
    Path(f"{bgen}.bgi").write_bytes(content)
    assert read(bgen=bgen) == TRUTH
    assert "g.bgen.bgi does not fit" in caplog.text


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("compression", COMPRESSIONS)
def test_a_bgen_cut_anywhere_is_an_error(compression, index, tmp_path):
    path = tmp_path / "g.bgen"
    data = Path(
        write_bgen(path, GENOTYPES[:2, :4], None, None, compression, index=index)
    ).read_bytes()
    for damaged in [*(data[:size] for size in range(len(data))), data + b"\0", data * 2]:
        path.write_bytes(damaged)
        with pytest.raises(DataError, match=r"g\.bgen"):
            read(bgen=path)


@pytest.mark.parametrize("compression", COMPRESSIONS)
def test_damage_to_any_byte_never_crashes_and_zlib_never_gives_other_calls(compression, tmp_path):
    variants = [
        random_variant(1, 6, 2, [2], False, 8)[0],
        random_variant(2, 6, 3, [1, 2], True, 5)[0],
    ]
    rows, path = [Row("1", 5), Row("1", 6, alt="C,G")], tmp_path / "g.bgen"
    data = Path(write_bgen(path, variants, rows, None, compression)).read_bytes()
    truth = [codes for _, codes in read(bgen=path)]
    for at in range(len(data)):
        for mask in (1, 0x80):
            path.write_bytes(data[:at] + bytes([data[at] ^ mask]) + data[at + 1 :])
            try:
                found = read(bgen=path)
            except DataError as error:
                assert "g.bgen" in str(error)
            else:
                assert compression != "zlib" or all(codes in truth for _, codes in found)


@pytest.mark.parametrize("compression", ["zstd", None])
def test_without_a_checksum_the_probabilities_must_add_up(compression, tmp_path):
    variant = Probabilities([255, 0, 200, 200], [2, 2])
    with pytest.raises(DataError, match=r"variant 1 \(1:100\).*add up to more than 1"):
        read(bgen=write_bgen(tmp_path / "g.bgen", [variant], compression=compression))


@pytest.mark.parametrize("index", [False, True])
def test_placeholders_are_counted_with_or_without_an_index(tmp_path, caplog, index):
    caplog.set_level("INFO")
    rows = [Row("1", 5), Row("1", 6, ref="*"), Row("2", 7, alt="<DEL>"), Row("2", 8, alt="C,*")]
    third = random_variant(1, 2, 3, [2], False, 8)[0]
    bgen = write_bgen(tmp_path / "g.bgen", [*[[0, 1]] * 3, third], rows, index=index)
    assert len(read(bgen=bgen)) == 3
    assert "Skipped 2 placeholder" in caplog.text and "does not fit" not in caplog.text
