"""What a chromosome's name means, in people and in other species."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spa_cli import DataError, scan
from spa_cli.genome import Karyotype, chromosome_key
from tests.genotypes.builders import default_people, write_pgen, write_vcf
from tests.genotypes.reading import open_files

CHR_SET = "##chrSet=<autosomePairCt=25>"
ON_23_AND_25 = "23\t50\t500\tA\n25\t50\t500\tB\n"


@pytest.fixture
def study(tmp_path):
    """Variant i has i + 1 carriers. Gives each region's chromosome and carriers."""
    people = default_people(40)
    (tmp_path / "y").write_text("IID y\n" + "".join(f"{p} {int(p[1:]) % 2}\n" for p in people))

    def prepare(sites, regions, meta=(), form="plain"):
        calls = [[int(person <= at) for person in range(40)] for at in range(len(sites))]
        listed = tmp_path / ("sets.txt" if ":" in regions else "genes.bed")
        listed.write_text(regions)
        if form == "pfile":
            paths = {"pfile": write_pgen(tmp_path / "g", calls, sites, meta=meta)}
        else:
            paths = {"vcf": write_vcf(tmp_path / "g", calls, sites, form=form, meta=meta)}
        paths |= {"regions": listed, "pheno": tmp_path / "y"}

        def run(**options):
            table = scan(**paths, max_maf=0.5, permutations=20, threads=1, quiet=True, **options)
            return {row.region: (row.chrom, row.mac) for row in table.itertuples()}

        return run

    return prepare


@pytest.mark.parametrize("form", ["plain", "indexed-bcf", "pfile"])
def test_a_chr_set_line_makes_autosomes(study, form):
    run = study(
        [("23", 100), ("25", 200), ("26", 9)], ON_23_AND_25 + "X\t1\t20\tC\n", [CHR_SET], form
    )
    assert run() == {"A": ("23", 1), "B": ("25", 2), "C": ("X", 3)}


def test_sets_follow_the_option(study):
    run = study([("23", 100), ("25", 100), ("30", 9)], "A 23 100 23:100:A:C,30:9:A:C\n")
    assert run(autosomes=29)["A"][1] == 1 + 3


def test_runs_of_two_species_share_a_process(study):
    run = study([("23", 100), ("25", 200)], ON_23_AND_25)
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda count: run(autosomes=count), [22, 29, 22, 29]))
    assert found == [{"A": ("X", 3), "B": ("X", 3)}, {"A": ("23", 1), "B": ("25", 2)}] * 2


def test_plinks_human_x_and_its_tips_are_one_chromosome(study):
    sites = [("23", 3_000_000), ("25", 100_000), ("25", 155_000_000), ("26", 16_000)]
    run = study(sites, "23\t2000000\t4000000\tA\n25\t50\t200000\tB\n26\t1\t16569\tC\n")
    assert run() == {"A": ("X", 1), "B": ("X", 2), "C": ("MT", 4)}


@pytest.mark.parametrize(
    ("sites", "regions", "meta", "reason"),
    [
        ([("23", 100), ("25", 200)], ON_23_AND_25, [], "regions on both cover base 51"),
        ([("23", 100)], "23\t50\t500\tA\n29\t50\t500\tB\n", [], "also a chromosome 29"),
        ([("23", 100)], "23\t50\t500\tA\nX\t900\t950\tB\n", [], "also a chromosome X"),
        ([("23", 100)], "A 23 100 23:100:A:C\nB 29 5 29:5:A:C\n", [], "also a chromosome 29"),
        ([("23", 100)], "23\t50\t500\tA\n", ["##contig=<ID=28>"], "28 .in the header"),
        ([("23", 100)], "23\t50\t500\tA\n", ["##contig=<ID=25,length=37502051>"], "bases long"),
        ([("26", 900_000)], "26\t50\t950000\tA\n", [], "variants past base 20,000"),
    ],
)
def test_doubt_stops_the_run_and_the_option_settles_it(study, sites, regions, meta, reason):
    run = study(sites, regions, meta)
    with pytest.raises(DataError, match=f"{reason}.*--autosomes N"):
        run()
    assert run(autosomes=29)["A"] == (sites[0][0], 1)


def test_too_few_autosomes_are_noticed(study):
    with pytest.raises(DataError, match=r"26 is read as .* X with 25 autosomes.*chromosome X"):
        study([("26", 100), ("X", 200)], "X\t50\t500\tA\n")(autosomes=25)


def test_files_must_agree_on_their_autosomes(tmp_path, caplog):
    lines = CHR_SET, "##chrSet=<ID=1,autosomePairCt=29,X,Y,M>"
    paths = [write_vcf(tmp_path / str(at), [[0]], meta=[line]) for at, line in enumerate(lines)]
    with pytest.raises(DataError, match=r"25 autosomes and .* 29 autosomes.*--autosomes"):
        open_files(vcf=paths)
    assert open_files(vcf=paths, autosomes=29).assembly.karyotype.autosomes == 29
    assert "overrides ##chrSet" in caplog.text


def test_refseq_names_are_chromosomes(study):
    sites = [("NC_000001.11", 100), ("chr22", 100), ("23", 100), ("NC_012920.1", 100)]
    names = "chr1", "NC_000022.11", "NC_000023.11", "M"
    run = study(sites, "".join(f"{name}\t50\t500\tG{at}\n" for at, name in enumerate(names)))
    assert run() == {f"G{at}": ({"23": "X"}.get(c, c), at + 1) for at, (c, _) in enumerate(sites)}
    keys = map(chromosome_key, ["NC_060947.1", "NC_000024.9", "NC_000067.7", "NC_0000011"])
    assert list(keys) == ["X", "Y", "NC_000067.7", "NC_0000011"]


@given(
    name=st.from_regex(r"\A(chr|CHR)?(0?[0-9]{1,2}|[XYMxy]|XY|PAR1|MT|NC_0000[0-9]{2}\.9|Un_1)\Z"),
    autosomes=st.integers(1, 40),
)
def test_a_printed_name_needs_no_karyotype(name, autosomes):
    karyotype = Karyotype(autosomes)
    key = karyotype.key(name)
    assert chromosome_key(karyotype.printed(name)) == key == karyotype.key(key)
    if (number := name.lower().removeprefix("chr")).isdigit() and int(number) <= autosomes:
        assert key == str(int(number))


@given(
    fields=st.permutations(["ID=chr2", "length=242193529", "assembly=hg38", 'note="a,length=5"']),
    junk=st.text(max_size=20).filter(lambda text: text.isprintable()),
)
def test_a_header_declares_lengths_and_references(fields, junk, tmp_path):
    meta = [f"##contig=<{','.join(fields)}>", "##reference=file:///g.fa", f"##chrSet={junk}"]
    assembly = open_files(vcf=write_vcf(tmp_path / "g", [[0]], meta=meta)).assembly
    assert assembly.lengths == {"2": 242193529}
    assert assembly.references == ("hg38", "file:///g.fa")
