"""--extract, --exclude, --chr and rules, through a whole run."""

import pandas as pd
import pytest

import spa_cli
from spa_cli.errors import DataError
from tests.cohorts import invoke
from tests.genotypes.builders import Row, write_vcf
from tests.regions.builders import in_masks, site, write

SITES = [
    site("1:1:A:C", "rs1"),
    site("1:1:A:T", "rs9"),
    site("1:2:A:C", "rs2"),
    site("2:3:A:C", "rs3"),
    site("X:4:A:C", "rs4"),
]
SOURCES = {
    "intervals": "1 1 9 A\n2 1 9 B\nX 1 9 B\n",
    "sets": "A rs1\nA rs9\nA rs2\nB rs3\nB rs4\n",
}


def chosen(tmp_path, source, **options):
    for name in options.keys() - {"chr"}:
        options[name] = write(tmp_path, options[name], name)
    found = in_masks(SITES, regions=write(tmp_path, SOURCES[source]), **options)
    return {region: positions for (region, _), positions in found.items()}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(
    "text",
    [
        "rs1\nrs4\nrs77\n",
        "# mine\nchr1:1:A:C rs4",
        'ID\n"1_1_C_A",23:4:A:C\n',
        "1 1 A C\nX\t4\tA\tC\n",
        "#CHROM\tPOS\tID\tREF\tALT\n1\t1\t.\tA\tG,C\t.\tPASS\nX\t4\trs4\tA\tC\n",
    ],
)
def test_a_list_keeps_its_variants_or_leaves_them_out(tmp_path, source, text):
    assert chosen(tmp_path, source, extract=text) == {"A": [1], "B": [4]}
    assert chosen(tmp_path, source, exclude=text) == {"A": [1, 2], "B": [3]}
    assert chosen(tmp_path, source, extract=text, exclude="rs4") == {"A": [1], "B": []}


def test_a_list_that_names_nothing(tmp_path, caplog):
    everything = {"A": [1, 1, 2], "B": [3, 4]}
    assert chosen(tmp_path, "sets", exclude="\n") == everything and "--exclude" not in caplog.text
    assert chosen(tmp_path, "sets", exclude="snp1") == everything and "--exclude" in caplog.text
    with pytest.raises(DataError, match=r"--extract: .* lists snp1; the regions have rs1 at"):
        chosen(tmp_path, "sets", extract="snp1")


@pytest.mark.parametrize("source", SOURCES)
def test_chromosomes_by_any_name_or_as_a_range(tmp_path, source):
    assert chosen(tmp_path, source, chr=("chr1",)) == {"A": [1, 1, 2]}
    assert chosen(tmp_path, source, chr=("1-22",)) == {"A": [1, 1, 2], "B": [3]}
    assert chosen(tmp_path, source, chr=("23",)) == {"B": [4]}
    with pytest.raises(DataError, match=r"no chromosome 7\. They have 1, 2, X"):
        chosen(tmp_path, source, chr=("7",))


def test_what_is_left_out_is_listed_and_can_still_be_conditioned_on(study):
    rows = [Row("1" if n < 39 else "2", 100 * (n + 1)) for n in range(40)]
    vcf = write_vcf(study.folder / "all.vcf", study.genotypes, rows)
    fewer = write_vcf(study.folder / "fewer.vcf", study.genotypes[1:], rows[1:])
    names = [f"{row.chrom}:{row.pos}:{row.ref}:{row.alt}" for row in rows]
    listing, exclude = study.folder / "variants.tsv", write(study.folder, " ".join(names[:2]))
    options = study.options(condition=[names[1], names[39]], trait="level")
    table = spa_cli.scan(**options | {"vcf": vcf}, exclude=exclude, chr=1, variants_out=listing)
    pd.testing.assert_frame_equal(table, spa_cli.scan(**options | {"vcf": fewer}))
    variants = pd.read_csv(listing, sep="\t")
    assert variants.variant[variants.status == "excluded"].tolist() == names[:2]


def test_rules_on_a_table_give_plink_s_genotypes_the_same_rows_in_any_shards(study):
    names = [f"1:{100 * (n + 1)}:{Row('1', 1).ref}:{Row('1', 1).alt}" for n in range(40)]
    scores = "ID\tREVEL\n" + "".join(f"{name}\t{n % 5 / 4}\n" for n, name in enumerate(names))
    high = write(study.folder, "\n".join(name for n, name in enumerate(names) if n % 5 > 2))
    ruled = {"annotations": write(study.folder, scores, "scores"), "where": "REVEL > 0.5"}
    expected = study.printed(extract=high)
    assert study.printed(bfile=study.folder / "cohort", **ruled) == expected != study.printed()
    shards = [study.folder / f"{n}.tsv" for n in (1, 2)]
    for number, out in enumerate(shards, start=1):
        study.printed(**ruled, shard=f"{number}/2", out=out)
    assert invoke("merge", *shards) == expected


def test_a_region_that_chr_cuts_is_named(tmp_path, caplog):
    chosen(tmp_path, "sets", chr=("2",))
    assert "--chr: 1 region lies on other chromosomes too (B)" in caplog.text


def test_files_that_were_annotated_differently_are_not_read_as_one(study, capsys):
    def annotated(chrom, **more):
        entry = {"Allele": "C", "Consequence": "stop_gained", "SYMBOL": f"G{chrom}"} | more
        meta = [f'##INFO=<ID=CSQ,Number=.,Type=String,Description="Format: {"|".join(entry)}">']
        rows = [Row(chrom, 5, alt="C", info="CSQ=" + "|".join(entry.values()))]
        path = study.folder / f"{chrom}.vcf"
        return write_vcf(path, study.genotypes[:1], rows, meta=meta * bool(more))

    files = [annotated("1", REVEL="0.9", AF="0"), annotated("2", AF="0.9", REVEL="0")]
    options = study.options(trait="level") | {
        "regions": None,
        "regions_from_info": "CSQ",
        "permutations": 10,
    }
    with pytest.raises(DataError, match=r"2\.vcf: its INFO/CSQ does not have REVEL where .*1\.vcf"):
        spa_cli.scan(**options | {"vcf": files, "where": "REVEL > 0.5"})
    table = spa_cli.scan(**options | {"vcf": [*files, annotated("3")], "mask": "lof"})
    assert table.n_variants.tolist() == [1, 1, 1]
    assert "INFO/CSQ is not declared in 1 of the 3 genotype files" in capsys.readouterr().err


@pytest.mark.parametrize("mark", ["", "#"])
def test_joined_tables_must_have_one_header(tmp_path, mark):
    def with_second(header):
        text = f"{mark}ID\tREVEL\tAF\nrs1\t0.9\t0\n# more\n{mark}{header}\nrs2\t0.9\t0\n"
        files = {"regions": write(tmp_path, "1 1 9 A"), "annotations": write(tmp_path, text, "t")}
        return in_masks(SITES, where=("REVEL > 0.5",), **files)

    assert with_second("ID\tREVEL\tAF") == {("A", "all"): [1, 2]}
    with pytest.raises(DataError, match="line 4: this header differs from the first"):
        with_second("ID\tAF\tREVEL")
