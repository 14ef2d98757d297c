"""PLINK 1 and PLINK 2 filesets, sound and damaged."""

import gzip
import logging
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from bed_reader import open_bed, to_bed
from hypothesis import given
from hypothesis import strategies as st

from spa_cli.errors import DataError
from spa_cli.genome import Span
from spa_cli.io import text
from spa_cli.io.zstd import zstd
from tests.genotypes.builders import Row, default_rows, write_pgen, write_plink1, write_vcf
from tests.genotypes.reading import (
    decode,
    expected,
    load,
    open_files,
    random_genotypes,
    read,
    write,
)

GENOTYPES = random_genotypes(100, 42)
TRUTH = expected(GENOTYPES, default_rows(100))


@pytest.fixture
def bfile(tmp_path):
    return write_plink1(tmp_path / "data", GENOTYPES)


@pytest.fixture
def pfile(tmp_path):
    return write_pgen(tmp_path / "data", GENOTYPES)


def edit(path, change):
    Path(path).write_bytes(change(Path(path).read_bytes()))


def without_line(number):
    return lambda data: b"".join(np.delete(data.splitlines(keepends=True), number))


@given(n_people=st.integers(1, 200), seed=st.integers(0, 1000))
def test_the_scan_agrees_with_bed_reader(n_people, seed, tmp_path):
    path = tmp_path / "data.bed"
    counts = random_genotypes(9, n_people, seed).T
    sites = {"chromosome": ["1"] * 9, "bp_position": list(range(1, 10))}
    to_bed(path, np.where(counts < 0, -127, counts).astype(np.int8), sites, num_threads=1)
    with open_bed(path, num_threads=1) as twin:
        rows = [Row("1", pos, "A2", "A1") for pos in range(1, 10)]
        assert read(bfile=path) == expected(twin.read(dtype="int8").T, rows)


def test_a_region_wider_than_one_read(tmp_path):
    genotypes = random_genotypes(1100, 4001)
    cohort, n_people = load(bfile=write_plink1(tmp_path / "data", genotypes))
    found = decode(cohort, n_people, wanted=lambda sites: sites.pos != 700)
    rows = [row for row in default_rows(1100) if row.pos != 700]
    assert found == expected(np.delete(genotypes, 6, axis=0), rows)


@pytest.mark.parametrize("ending", ["", ".", ".bed", ".bim", ".fam"])
def test_a_prefix_may_have_its_extension(bfile, ending):
    assert open_files(bfile=bfile + ending).paths == [f"{bfile}.{x}" for x in ("bed", "bim", "fam")]


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.replace(b"\t", b" "),
        lambda data: data.replace(b"\t", b" \t ").replace(b"\n", b" \n  "),
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: data.replace(b"\n", b"\n\n"),
        lambda data: data.replace(b"\tv", b"\tv#"),
        lambda data: data.replace(b"\t0\t", b"\t"),
        lambda data: data.rstrip(),
        lambda data: b"\xef\xbb\xbf" + data,
        lambda data: data.replace(b"\n", b"\t0.5 more\n"),
        lambda data: data.replace(b"\n", b" note\n", 9),
    ],
    ids=[
        "spaces",
        "padded",
        "crlf",
        "blank",
        "hash",
        "no-cm",
        "no-line-end",
        "bom",
        "wide",
        "ragged",
    ],
)
def test_how_the_tables_were_saved_is_harmless(bfile, change, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK_BYTES", 300)
    edit(bfile + ".bim", change)
    edit(bfile + ".fam", change)
    assert read(bfile=bfile) == TRUTH


def test_the_sample_list_keeps_ids_and_phenotypes_as_text(tmp_path):
    prefix = write_plink1(tmp_path / "a", [[0, 1]], None, ["01", "01"], ["2", "-9"], ["#f", "g"])
    samples = open_files(bfile=prefix).samples
    assert (samples.fids, samples.iids) == (["#f", "g"], ["01", "01"])
    assert samples.columns == {"PHENO1": ["2", "-9"]}
    prefix = write_pgen(tmp_path / "b", [[0, 1]])
    Path(prefix + ".psam").write_text("## note\n#IID\tSEX\tbmi\na b\t1\t20\nc\tNA\tNA\n")
    samples = open_files(pfile=prefix).samples
    assert (samples.fids, samples.iids, samples.columns) == (
        None,
        ["a b", "c"],
        {"bmi": ["20", "NA"]},
    )


def test_families_tell_people_apart_across_files(tmp_path):
    first = write_plink1(tmp_path / "a", [[0, 1]], [("1", 5)], "11", families="fg")
    second = write_plink1(tmp_path / "b", [[0, 2]], [("2", 5)], "11", families="gf")
    assert read(bfile=[first, second]) == [("1:5:A:C", [0, 1]), ("2:5:A:C", [2, 0])]


def test_allele_zero_is_kept_and_a_negative_position_is_counted(tmp_path, caplog):
    rows = [Row("1", -4), Row("1", 5, alt="0"), Row("1", 6)]
    with caplog.at_level(logging.INFO):
        found = read(bfile=write_plink1(tmp_path / "data", [[1, 1], [0, 0], [0, 1]], rows))
    assert found == [("1:5:A:0", [0, 0]), ("1:6:A:C", [0, 1])]
    assert "1 variant with a negative position" in caplog.text


@pytest.mark.parametrize(
    ("ending", "change", "message"),
    [
        (".bed", lambda data: data[:-1], "has 1,102 bytes, but .* need 1,103"),
        (".bed", lambda data: data + b"\0", "has 1,104 bytes"),
        (".bed", lambda data: b"1\t10\t20\tGENE\n", "goes to --regions"),
        (".bed", lambda data: data[:2] + b"\0" + data[3:], "variant-major"),
        (".bim", without_line(7), "99 variants"),
        (".bim", lambda data: b"", "lists no variants"),
        (".bim", lambda data: data.replace(b"v7\t", b""), "line 7: it has 5 columns, not 6"),
        (".bim", lambda data: data.replace(b"v7\t", b"v 7\t"), "line 7: it has 7 columns, not 6"),
        (".bim", lambda data: data.replace(b"v", b"v "), "line 1: it has 7 columns, not 6"),
        (".fam", without_line(7), "lost a line"),
        (".fam", lambda data: b"new new 0 0 0 1\n" + data, "gained a line"),
        (".fam", lambda data: data.replace(b"P0006 P0006", b"P0006"), "line 7: it has 5 columns"),
        (".fam", lambda data: b"\n", "lists no people"),
    ],
)
def test_a_damaged_plink1_fileset_is_refused(bfile, ending, change, message):
    edit(bfile + ending, change)
    with pytest.raises(DataError, match=message):
        open_files(bfile=bfile)


@pytest.mark.parametrize(
    ("fault", "message"),
    [(b"\t7x0\tC", "line 2: its position, '7x0', is not"), (b"\t7\tC,G", "2 has several ALT")],
)
def test_a_faulty_variant_stops_only_the_run_that_reads_it(fault, message, tmp_path):
    bfile = write_plink1(tmp_path / "data", [[0, 1], [1, 0]], [("1", 5), ("2", 7)])
    edit(bfile + ".bim", lambda data: data.replace(b"\t7\tC", fault))
    cohort, _ = load(bfile=bfile)
    assert decode(cohort, 2, [Span("1", 1, 9)]) == [("1:5:A:C", [0, 1])]
    with pytest.raises(DataError, match=message):
        decode(cohort, 2, [Span("2", 1, 9)])


@given(
    packing=st.sampled_from([("", bytes), (".gz", gzip.compress), (".zst", zstd.compress)]),
    chunk_bytes=st.integers(20, 3000),
    n_notes=st.integers(0, 30),
    extra=st.sampled_from([b"", b"\tGT\t0/1", b"\t1"]),
    line_end=st.sampled_from([b"\n", b"\r\n", b"\n\n"]),
)
def test_a_pvar_may_be_compressed_and_wider(
    packing, chunk_bytes, n_notes, extra, line_end, tmp_path_factory, monkeypatch
):
    monkeypatch.setattr(text, "_CHUNK_BYTES", chunk_bytes)
    folder, (ending, pack), prefixes = tmp_path_factory.mktemp("pvar"), packing, []
    meta = [*["##note=x"] * n_notes, '##INFO=<ID=W,Number=1,Type=Float,Description="w">']
    for part in (slice(70), slice(70, None)):
        rows = default_rows(100)[part]
        prefixes.append(write_pgen(folder / str(part.stop), GENOTYPES[part], rows, meta=meta))
        for table in (Path(prefixes[-1] + ".pvar"), Path(prefixes[-1] + ".psam")):
            content = table.read_bytes().replace(b"PASS\t.", b"PASS\t." + extra)
            table.unlink()
            Path(f"{table}{ending}").write_bytes(pack(content.replace(b"\n", line_end)))
    assert read(pfile=[prefixes[0], f"{prefixes[1]}.pvar{ending}"]) == TRUTH
    assert list(open_files(pfile=prefixes).info_descriptions) == ["W"]


def test_a_truncated_pvar_zst_is_named(pfile):
    pvar = Path(pfile + ".pvar")
    Path(f"{pvar}.zst").write_bytes(zstd.compress(pvar.read_bytes())[:-5])
    pvar.unlink()
    with pytest.raises(DataError, match=r"data\.pvar\.zst is truncated"):
        open_files(pfile=pfile)


def test_columns_that_a_psam_does_not_name_are_ignored(tmp_path, caplog):
    prefix = write_pgen(tmp_path / "data", [[0, 1]])
    Path(prefix + ".psam").write_text("#IID\tbmi\na b\t20\tx\nc\t21\n")
    samples = open_files(pfile=prefix).samples
    assert (samples.iids, samples.columns) == (["a b", "c"], {"bmi": ["20", "21"]})
    assert "more columns than others" in caplog.text


@pytest.mark.parametrize(
    ("ending", "change", "message"),
    [
        (".pgen", lambda data: data[:-1], "truncated"),
        (".pgen", lambda data: b"junk" * 9, "cannot be read as the genotypes"),
        (".pvar", without_line(7), "99 variants in the .pvar"),
        (".pvar", lambda data: data.replace(b"ALT", b"A1"), "header lacks ALT"),
        (".psam", without_line(7), "41 people in the .psam"),
    ],
)
def test_a_damaged_plink2_fileset_is_refused(pfile, ending, change, message, capfd):
    edit(pfile + ending, change)
    with pytest.raises(DataError, match=message):
        open_files(pfile=pfile)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("ending", [".bim", ".fam", ".pvar", ".psam"])
@given(edits=st.lists(st.tuples(st.integers(0, 10**6), st.binary(max_size=2)), max_size=3))
def test_random_damage_to_a_table_never_crashes_or_changes_a_call(ending, edits, tmp_path):
    kind = "bfile" if ending in (".bim", ".fam") else "pfile"
    paths = write(kind, tmp_path / "data", [[0, 1, 2], [1, 0, 0]])
    for at, new in edits:
        data = bytearray(Path(paths[kind] + ending).read_bytes())
        data[at % len(data) : at % len(data) + 1] = new
        Path(paths[kind] + ending).write_bytes(data)
    with suppress(DataError):
        assert all(codes in ([0, 1, 2], [1, 0, 0], [0, 0, 0]) for _, codes in read(**paths))


def test_a_pgen_that_lists_a_carrier_twice_is_an_error(tmp_path):
    prefix = write_pgen(tmp_path / "data", [[1, 1] + [0] * 200])
    edit(prefix + ".pgen", lambda data: data[:-1] + b"\0")  # the step to the second carrier
    with pytest.raises(DataError, match="corrupt"):
        read(pfile=prefix)


def test_a_bed_that_shrinks_during_the_run_is_an_error(bfile):
    cohort, n_people = load(bfile=bfile)
    edit(bfile + ".bed", lambda data: data[:500])
    with pytest.raises(DataError, match="changed during the run"):
        decode(cohort, n_people, [Span("1", 9_000, 9_900)])


def test_the_wrong_option_gets_advice(pfile):
    with pytest.raises(DataError, match="give it with --pfile"):
        open_files(bfile=pfile + ".pgen")


@pytest.mark.skipif(not shutil.which("plink2"), reason="needs plink2")
def test_a_fileset_that_plink2_wrote(tmp_path):
    random = np.random.default_rng(6)
    calls = ["0/0", "0|1", "1/1", "0/2", "2|1", "2/2", "./."]
    shares = random.dirichlet([3, 0.05, 0.3, 0.05, 0.02, 0.3, 0.02], 60)
    genotypes = np.repeat([random.choice(calls, 300, p=share) for share in shares], 2, axis=0)
    rows = [Row("1", pos, alt="C,G") for pos in range(1, 121)]
    vcf = write_vcf(tmp_path / "data.vcf", genotypes, rows)
    command = ["plink2", "--vcf", vcf, "--make-pgen", "--threads", "1", "--memory", "700"]
    subprocess.run([*command, "--out", tmp_path / "data"], check=True, capture_output=True)
    assert read(pfile=tmp_path / "data") == read(vcf=vcf)


def test_both_of_plinks_ways_to_write_no_family_are_one_person(tmp_path):
    first = write_plink1(tmp_path / "one", [[0, 1]], [Row("1", 5)], ["a", "b"], families=["0", "0"])
    other = write_plink1(tmp_path / "two", [[2, 0]], [Row("1", 6)], ["b", "a"], families=["b", "a"])
    assert read(bfile=[first, other]) == [("1:5:A:C", [0, 1]), ("1:6:A:C", [0, 2])]


@pytest.mark.parametrize("name", ["genes", "genes.bed"])
def test_a_bed_file_of_regions_is_named_as_such(tmp_path, name):
    (tmp_path / "genes.bed").write_text("track name=genes\nchr1\t100\t200\tA\n")
    with pytest.raises(DataError, match=r"genes\.bed is a BED file of regions.*--regions"):
        open_files(bfile=tmp_path / name)
