import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spa_cli.errors import DataError, UsageError
from spa_cli.genome import PackedSpans, Span, merged
from spa_cli.regions.matching import Coverage
from tests.regions.builders import as_columns, lies_in, site, spans_of, write
from tests.regions.samples import GFF3, GTF, INTERVALS, SETS, WITH_EXONS, tabbed

SPANS = st.lists(
    st.builds(
        lambda chrom, start, length: Span(chrom, start, start + length),
        st.sampled_from(["2", "10", "X"]),
        st.integers(1, 40),
        st.integers(0, 8),
    )
)


@given(SPANS, st.integers(0, 4))
def test_merged_spans_cover_the_same_bases_once_each_in_order(spans, flank):
    def bases(spans, flank):
        return [(c, p) for c, a, b in spans for p in range(max(a - flank, 1), b + flank + 1)]

    order = ["2", "10", "X"].index
    expected = sorted(set(bases(spans, flank)), key=lambda base: (order(base[0]), base[1]))
    assert bases(merged(spans, flank), 0) == expected


@given(SPANS)
def test_coverage_agrees_with_a_look_at_every_span(spans):
    sites = [site(f"{chrom}:{pos}:A:C") for chrom in ("chr2", "23", "7") for pos in range(52)]
    covered = Coverage(spans).covers(as_columns(sites))
    assert covered.tolist() == [lies_in(each, spans) for each in sites]


@pytest.mark.parametrize("name", WITH_EXONS)
@pytest.mark.parametrize("step", [1, -1])
def test_features_agree_across_formats(tmp_path, name, step):
    path = write(tmp_path, "\n".join(WITH_EXONS[name].splitlines()[::step]))
    beta = {"BETA": [("2", 501, 600)]}
    assert spans_of(path) == {"ALPHA": [("1", 101, 400)]} | beta
    assert spans_of(path, feature="exon") == {"ALPHA": [("1", 101, 200), ("1", 301, 400)]} | beta
    assert spans_of(path, feature="cds") == {"ALPHA": [("1", 151, 200), ("1", 301, 350)]}


def test_genes_without_the_feature_are_counted_or_if_named_refused(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    path = write(tmp_path, GTF)
    spans_of(path, feature="cds")
    assert "left out 1 gene with no cds (BETA)" in caplog.text
    with pytest.raises(DataError, match="no cds for BETA"):
        spans_of(path, feature="cds", only=("ALPHA", "BETA"))


def test_the_flank_widens_each_exon_and_stops_at_the_first_base(tmp_path):
    path = write(tmp_path, GTF)
    assert spans_of(path, feature="exon", flank=10)["ALPHA"] == [("1", 91, 210), ("1", 291, 410)]
    assert spans_of(path, feature="exon", flank=150)["ALPHA"] == [("1", 1, 550)]


def test_a_gtf_without_gene_rows_gives_its_transcripts_extents(tmp_path):
    text = tabbed(
        '1 src exon 10 20 . + . ref_gene_id "R"; gene_id "G"; transcript_id "A";',
        '1 src exon 900 950 . + . gene_id "G"; transcript_id "B";',
        '1 src exon 40 50 . + . gene_id "G"; transcript_id "A";',
    )
    assert spans_of(write(tmp_path, text)) == {"G": [("1", 10, 50), ("1", 900, 950)]}


def test_gff3_ends_where_its_sequences_begin(tmp_path):
    text = "##gff-version 3\n" + GFF3 + "###\n##FASTA\n>1\n" + "ACGT\n" * 200
    assert list(spans_of(write(tmp_path, text))) == ["ALPHA", "BETA"]


def test_an_exon_whose_parent_is_missing_is_an_error(tmp_path):
    with pytest.raises(DataError, match="no row has the ID 'T1'"):
        spans_of(write(tmp_path, GFF3.replace("ID=T1", "ID=T9")), feature="exon")


def test_rows_without_names_are_named_by_their_coordinates(tmp_path):
    assert spans_of(write(tmp_path, "chr2\t0\t10\nchr1\t5\t10\n")) == {
        "chr1:6-10": [("1", 6, 10)],
        "chr2:1-10": [("2", 1, 10)],
    }


def test_regions_come_in_genome_order_and_oddities_are_reported(tmp_path, caplog):
    text = tabbed("chrY 5 9 PAR", "chr10 1 2 LOST", "2 7 7 EMPTY", "chrX 5 9 PAR", "2 1 9 FIRST")
    spans = spans_of(write(tmp_path, text, "a.bed"))
    assert list(spans) == ["FIRST", "LOST", "PAR", "EMPTY"]
    assert spans["PAR"] == [("X", 6, 9), ("Y", 6, 9)]
    assert "1 name occurs on more than one chromosome" in caplog.text
    assert "1 region is on chromosomes that the genotypes lack (10)" in caplog.text
    assert "1 region covers no base" in caplog.text


def test_no_common_chromosome_is_an_error_with_both_sides(tmp_path):
    with pytest.raises(DataError, match=r"are on NC_000067\.7; the genotypes have 1, 2, X"):
        spans_of(write(tmp_path, "NC_000067.7\t1\t9\tG\n", "a.bed"))


@pytest.mark.parametrize("written", ["100000", "1e+05", "100,000", "100000.0"])
def test_exact_spellings_of_a_position_are_read(tmp_path, written):
    assert spans_of(write(tmp_path, f"1\t0\t{written}\tG\n", "a.bed"))["G"] == [("1", 1, 100000)]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1 5 5.02E+07 G", "not a position"),
        ("1 5 5.02475e+07 G", "not a position"),
        ("1 5 100.000 G", "not a position"),
        ("1 -5 9 G", "not a position"),
        ("1 five nine G", "not a position"),
        ("1 9 5 G", "lies after the end"),
        ("1 5", "needs CHROM START END"),
        ("1 5 9 +", "where the region's name belongs"),
        ('1 5 9 "G', "quotation mark"),
    ],
)
@pytest.mark.parametrize("line", [1, 3])
def test_a_bad_row_is_named_even_where_a_title_could_stand(tmp_path, row, message, line):
    rows = ["1 1 2 A", "1 3 4 B"]
    rows.insert(line - 1, row)
    with pytest.raises(DataError, match=f"a.bed, line {line}: .*{message}"):
        spans_of(write(tmp_path, tabbed(*rows), "a.bed"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 1 2 A\n1 3 4\n", "line 2: some rows have a name"),
        ("#chrom start end score gene\n1 1 2 0 A\n", "'gene' in column 5"),
    ],
)
def test_a_name_that_is_lost_or_misplaced_is_an_error(tmp_path, text, message):
    with pytest.raises(DataError, match=message):
        spans_of(write(tmp_path, text, "a.bed"))


def test_only_chooses_regions_and_suggests_a_name(tmp_path):
    path = write(tmp_path, GTF)
    assert list(spans_of(path, only=("BETA", "BETA"))) == ["BETA"]
    with pytest.raises(DataError, match=r"no region named 'alpa'.*Did you mean 'ALPHA'"):
        spans_of(path, only=("alpa",))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1 1 2 A 0 +\n", {"feature": "exon"}, "needs the 12 columns"),
        (INTERVALS["rvtests"], {"feature": "cds"}, "--feature cds does not apply"),
        (SETS["skat"], {"feature": "exon"}, "--feature does not apply"),
        (SETS["skat"], {"flank": 5}, "--flank does not apply"),
        (SETS["skat"], {"mask": ("lof",)}, "has none"),
        (GTF, {"mask": ("lof",)}, "has none"),
        (SETS["saige"], {"weights": "sets"}, "no weights"),
        (GTF, {"weights": "info:CADD"}, "no INFO keys"),
    ],
)
def test_an_option_that_does_not_apply_is_refused(tmp_path, text, options, message):
    with pytest.raises(DataError, match=message):
        spans_of(write(tmp_path, text), **options)


@pytest.mark.parametrize(
    ("path", "options"),
    [
        (None, {}),
        ("a.bed", {"regions_from_info": "CSQ"}),
        ("a.bed", {"flank": -1}),
        ("a.bed", {"feature": "intron"}),
        ("a.bed", {"regions_format": "bigbed"}),
        ("a.bed", {"weights": "info:"}),
        ("a.bed", {"mask": ("m=",)}),
        ("a.bed", {"mask": ("m=a", "m=b")}),
        (None, {"regions_from_info": "CSQ", "flank": 5}),
        (None, {"regions_from_info": "CSQ", "regions_format": "bed"}),
    ],
)
def test_options_that_no_file_could_mend_are_usage_errors(path, options):
    with pytest.raises(UsageError):
        spans_of(path, **options)


def test_where_no_row_is_sound_the_first_fault_is_still_named(tmp_path):
    path = write(tmp_path, "chrom;start;end;name\n1;1.100;1.400;A\n", "a.bed")
    with pytest.raises(DataError, match=r"line 2: '1\.100' is not a position"):
        spans_of(path, regions_format="bed")


@given(st.dictionaries(st.sampled_from("12"), st.lists(st.integers(1, 12))))
def test_packed_spans_are_the_merged_spans_of_their_positions(positions):
    packed = PackedSpans.around({key: np.sort(positions[key]) for key in sorted(positions)})
    plain = merged(Span(key, pos, pos) for key, own in positions.items() for pos in own)
    assert tuple(packed) == tuple(PackedSpans.of(plain)) == plain
    assert tuple(packed[at] for at in range(len(packed))) == plain


@pytest.mark.parametrize("space", [" ", "\xa0", "\u202f"])
def test_a_position_with_spaced_thousands_is_not_read_as_two_columns(tmp_path, space):
    text = f"chr1\t100\t400\tALPHA\nchr1\t1{space}100\t12{space}345\tGAMMA\n"
    with pytest.raises(DataError, match=r"line 2: .* is not a position"):
        spans_of(write(tmp_path, text, "genes.bed"))
