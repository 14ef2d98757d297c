"""Variants go into the right gene."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spa_cli.genotypes.model import InfoField
from spa_cli.regions.genes import GeneIndex
from tests.regions.builders import in_masks, members, site, spans_of, write
from tests.regions.samples import tabbed
from tests.regions.test_info import FIELDS, labels, record

PROSE = st.lists(
    st.sampled_from(["gene", "gene_id", "gene_name", "3", "host", ";", r"\"", "transcript_id"])
).map(" ".join)


@given(PROSE, PROSE, st.sampled_from(["gene", "gene_name"]), st.permutations(range(4)))
def test_text_inside_quotes_is_never_a_gtf_key(tmp_path, one, other, key, order):
    pairs = ['gene_id "E1"', f'{key} "A;1"', f'description "x {one}"', f'note "x {other}"']
    attributes = "; ".join(pairs[at] for at in order)
    text = f"1\tsrc\tgene\t10\t20\t.\t+\t.\t{attributes};\n"
    assert spans_of(write(tmp_path, text)) == {"A;1": [("1", 10, 20)]}


def namesakes(tmp_path, form, *places, kind="gene"):
    attributes = {"gtf": 'gene_id "E{}"; gene_name "Y";', "gff3": "ID=gene:E{};Name=Y"}[form]
    rows = (
        f"{chrom} src {kind} {start} {start + 9} . + . {attributes.format(number)}"
        for number, (chrom, start) in enumerate(places, start=1)
    )
    return write(tmp_path, tabbed(*rows))


@pytest.mark.parametrize("form", ["gtf", "gff3"])
@pytest.mark.parametrize(
    ("second", "kind", "names"),
    [
        (("X", 50), "gene", ["Y(E1)", "Y(E2)"]),
        (("X", 15), "gene", ["Y(E1)", "Y(E2)"]),
        (("2", 10), "gene", ["Y(E2)", "Y(E1)"]),
        (("Y", 10), "gene", ["Y"]),
        (("chrX_KI270880v1_alt", 10), "gene", ["Y"]),
        (("X", 15), "transcript", ["Y"]),
        (("X", 50), "transcript", ["Y(E1)", "Y(E2)"]),
    ],
)
def test_two_genes_with_one_symbol_are_two_regions(tmp_path, caplog, form, second, kind, names):
    assert list(spans_of(namesakes(tmp_path, form, ("X", 10), second, kind=kind))) == names
    assert ("1 symbol belongs to more than one gene" in caplog.text) == (len(names) > 1)


def test_their_symbol_still_names_both(tmp_path):
    regions = namesakes(tmp_path, "gtf", ("1", 10), ("1", 15))
    assert list(spans_of(regions, only=("Y",))) == ["Y(E1)", "Y(E2)"]
    annotations = write(tmp_path, "rs1 Y lof\nrs2 E2 lof\n", "annotations")
    sites = [site("1:16:A:C", "rs1"), site("1:17:A:C", "rs2")]
    options = {"regions": regions, "annotations": annotations, "mask": ("lof",)}
    assert in_masks(sites, **options) == {("Y(E1)", "lof"): [16], ("Y(E2)", "lof"): [16, 17]}
    assert in_masks(sites, **options, only=("Y(E2)",)) == {("Y(E2)", "lof"): [16, 17]}


@pytest.mark.parametrize(
    ("second", "names"), [("ENSG2", ["Y(ENSG1)", "Y(ENSG2)"]), ("ENSG1.2", ["Y"]), ("672", ["Y"])]
)
def test_csq_tells_them_apart_too(second, names):
    sites = record("A", "C", CSQ="C|a||Y|ENSG1") + record("A", "C", 20, CSQ=f"C|a||Y|{second}")
    assert list(members(sites, FIELDS, regions_from_info="CSQ")) == names


@pytest.mark.parametrize(
    ("region", "titles"),
    [
        ("A", ["A", "A(ENSG1.4)", "A(ENSG2)"]),
        ("ENSG1", ["A(ENSG1.4)"]),
        ("A(ENSG2)", ["A", "A(ENSG2)"]),
        ("OLD(ENSG2.9)", ["A(ENSG2)"]),
        ("AC1.2", []),
    ],
)
def test_a_region_finds_its_gene_by_symbol_or_id(region, titles):
    assert GeneIndex(["A", "A(ENSG1.4)", "A(ENSG2)", "AC1.1"], {region}).find(region) == titles


ANNOVAR = {
    f"{kind}.refGene": InfoField(".", "annotation provided by ANNOVAR")
    for kind in ("Gene", "Func", "ExonicFunc")
}


def test_annovar_s_neighbours_are_no_genes_and_its_labels_are_each_gene_s_own(caplog):
    rows = [
        ("A", "exonic", "stopgain"),
        (r"A\x3bB", r"exonic\x3bsplicing", "synonymous_SNV"),
        (r"A\x3bC", "intergenic", "."),
        (r"NONE\x3bD", "intergenic", "."),
    ]
    sites = [
        site(f"1:{pos}:A:C", info=dict(zip(ANNOVAR, row, strict=True)))
        for pos, row in enumerate(rows, start=1)
    ]
    sites += record("A", "C,T", 9, **sites[0].info)
    found = in_masks(sites, ANNOVAR, regions_from_info="Gene.refGene", mask=("all,lof",))
    assert found == {
        ("A", "all"): [1, 2, 9, 9],
        ("A", "lof"): [1],
        ("B", "all"): [2],
        ("B", "lof"): [2],
    }
    assert "2 variants (such as 1:9:A:C)" in caplog.text


@given(
    st.text("AC", min_size=1, max_size=3),
    st.lists(st.text("AC", min_size=1, max_size=3), min_size=2, max_size=3, unique=True),
    st.data(),
)
def test_the_one_entry_that_vep_picked_goes_to_its_own_allele(ref, alts, data):
    alts = [f"{alt}G" if alt == ref else alt for alt in alts]
    picked = data.draw(st.sampled_from(alts))
    trims = any(len(alt) != len(ref) for alt in alts) and all(alt[0] == ref[0] for alt in alts)
    by_vep = (picked[1:] or "-") if trims else picked
    for key, written in ("CSQ", by_vep), ("ANN", picked):
        sites = record(ref, ",".join(alts), **{key: f"{written}|lof||G"})
        assert labels(sites, key) == {("G", picked): {"lof"}}


def test_a_picked_entry_that_is_spelled_like_another_alt():
    assert labels(record("AC", "A,AA", CSQ="A|lof||G"), "CSQ") == {("G", "AA"): {"lof"}}


@pytest.mark.parametrize("split", [False, True])
def test_bcsq_s_entries_find_their_alt_by_the_change(split):
    fields = {"BCSQ": InfoField(".", "Format: Consequence|gene|transcript|dna_change")}
    text = "missense|G|T1|10A>C,stop_gained|G|T1|10A>T+11G>A,intron|G|T2"
    found = members(record("A", "C,T", split=split, BCSQ=text), fields, regions_from_info="BCSQ")
    assert [each.labels for each in found["G"].values()] == [{"missense"}, {"stop_gained"}]
