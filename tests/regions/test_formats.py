import csv
import gzip
import io
import os
import random
import subprocess
import sys

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spa_cli.errors import DataError
from spa_cli.regions.formats.delimited import DelimitedFile
from spa_cli.regions.formats.detect import FORMATS, detect
from spa_cli.settings import FORMAT_NAMES
from tests.regions.builders import damaged, locate, member_names, spans_of, write
from tests.regions.samples import EVERY_FORMAT, MEMBERS, SITES, WITH_EXONS

every_format = pytest.mark.parametrize("name", EVERY_FORMAT)


def test_every_format_has_a_name_and_a_sample():
    assert set(FORMAT_NAMES) == set(FORMATS) == set(EVERY_FORMAT)


def test_the_names_import_without_numpy():
    code = "import sys, spa_cli.settings; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@every_format
def test_each_format_is_detected_and_gives_the_same_members(tmp_path, name):
    path = write(tmp_path, EVERY_FORMAT[name])
    assert detect(DelimitedFile(path)) == name
    assert member_names(SITES, regions=path) == MEMBERS
    assert member_names(SITES, regions=path, regions_format=name) == MEMBERS


@pytest.mark.parametrize("name", sorted(EVERY_FORMAT.keys() - {"plink-set"}))
def test_the_order_of_rows_does_not_matter(tmp_path, name):
    lines, shuffler = EVERY_FORMAT[name].splitlines(keepends=True), random.Random(1)
    for _ in range(5):
        shuffler.shuffle(lines)
        assert member_names(SITES, regions=write(tmp_path, "".join(lines))) == MEMBERS


@every_format
def test_a_gzipped_pipe_is_read_once(name):
    reader, writer = os.pipe()
    os.write(writer, gzip.compress(EVERY_FORMAT[name].replace("\n", "\r\n").encode()))
    os.close(writer)
    try:
        assert member_names(SITES, regions=f"/dev/fd/{reader}") == MEMBERS
    finally:
        os.close(reader)


@every_format
@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_a_spreadsheet_s_copy_reads_the_same(tmp_path, name, separator, quoting):
    lines = EVERY_FORMAT[name].splitlines()
    rows = [line.split("\t" if "\t" in line else " ") for line in lines]
    rows = [["# from the lab"], [], *rows, []]
    width = max(map(len, rows)) + 1
    text = io.StringIO()
    csv.writer(text, delimiter=separator, quoting=quoting).writerows(
        row + [""] * (width - len(row)) for row in rows
    )
    stated = name if name == "plink-range" else None
    path = write(tmp_path, text.getvalue())
    assert member_names(SITES, regions=path, regions_format=stated) == MEMBERS


@pytest.mark.parametrize(
    "text",
    [
        "Genes of the panel, 2024\n\nchrom,start,end,name\nchr1,100,400,ALPHA\nchr2,500,600,BETA",
        'chr1;"100";400.0;ALPHA;\nchr2 ; 500 ; 600 ; BETA ;\n',
        "chr\tstart\tend\tgene\n1\t100\t400\tALPHA\nchr\tstart\tend\tgene\n2\t500\t600\tBETA\n",
        "chr1\t100\t400\tALPHA\nchr2 500   600 BETA\n",
    ],
)
def test_titles_headers_and_padding_are_no_regions(tmp_path, text):
    assert member_names(SITES, regions=write(tmp_path, text, "genes.bed")) == MEMBERS


def test_a_set_file_s_header_is_no_set_and_its_title_is_reported(tmp_path, caplog):
    path = write(tmp_path, "My sets of variants\nSetID SNP_ID\n" + EVERY_FORMAT["skat"])
    assert member_names(SITES, regions=path) == MEMBERS
    assert "line 1 is skipped as a title" in caplog.text


@pytest.mark.parametrize(
    ("file_name", "text", "start"),
    [
        ("a.bed", "1 100 200 G\n", 101),
        ("a.BED.gz", "1\t100\t200\tG\n", 101),
        ("a.txt", "browser position chr1:1-9\ntrack name=a\n1 100 200 G\n", 101),
        ("a.txt", "1\t100\t200\tG\t0\n", 101),
        ("a.txt", "1 100 200 G\n", 100),
        ("a.txt", "1 100 200 G pathway\n", 100),
    ],
)
def test_bed_is_told_from_a_range_list(tmp_path, file_name, text, start):
    assert spans_of(write(tmp_path, text, file_name)) == {"G": [("1", start, 200)]}


@pytest.mark.parametrize("text", ["1\t100\t200\tG\n", "1,100,200,G\n", "1\t100\t200\tG\tgroup\n"])
def test_where_they_cannot_be_told_apart_the_user_is_asked(tmp_path, text):
    with pytest.raises(DataError, match="--regions-format bed or --regions-format plink-range"):
        spans_of(write(tmp_path, text))


def test_a_plink_set_longer_than_the_rows_in_view_is_detected(tmp_path):
    path = write(tmp_path, "G\n" + "".join(f"rs{number}\n" for number in range(500)) + "END\n")
    assert member_names(SITES, regions=path) == {"G": {site.name for site in SITES}}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\x6c\x1b\x01\xff\xff", "PLINK .bed file of genotypes.*--bfile"),
        (b"##fileformat=VCFv4.3\n1\t5\t.\tA\tC\n", "is a VCF file"),
        (b"# nothing\n\n", "has no rows"),
        (b"BRCA1\nBRCA2\n", "no known format.*line 1"),
        (b"IID\ty\tage\nann\t0.5\t40.1\n", "no known format"),
    ],
)
def test_other_files_are_refused_for_what_they_are(tmp_path, content, message):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(DataError, match=message):
        spans_of(str(tmp_path / "file"))


@every_format
@given(data=st.data())
def test_a_damaged_file_gives_sound_regions_or_an_error_that_names_it(tmp_path, name, data):
    path = write(tmp_path, data.draw(damaged(EVERY_FORMAT[name])))
    feature = data.draw(st.sampled_from(["gene", "exon", "cds"])) if name in WITH_EXONS else "gene"
    stated = data.draw(st.sampled_from([None, name]))
    try:
        regions, _ = locate(SITES, regions=path, regions_format=stated, feature=feature)
    except DataError as error:
        assert path in str(error)
    else:
        assert regions and all(region.name for region in regions)
        assert all(1 <= span.start <= span.end for region in regions for span in region.spans)


WRITERS = {
    "regenie": lambda name, listed: [[name, "1", "5", ",".join(listed)]],
    "saige": lambda name, listed: [[name, "var", *listed], [name, "anno", *["lof"] * len(listed)]],
    "skat": lambda name, listed: [[name, variant] for variant in listed],
    "plink-set": lambda name, listed: [[word] for word in (name, *listed, "END")],
}


@pytest.mark.parametrize("name", WRITERS)
@given(
    sets=st.lists(st.sets(st.sampled_from(SITES), min_size=1), min_size=1, max_size=4),
    gene=st.sampled_from(["G{}", "ENSG0{}.1", "HLA-A{}", "ABC{0}(ENSG{0})", "CHRNA{}"]),
    variant=st.sampled_from(["{4}", "{0}:{1}:{2}:{3}", "chr{0}:{1}_{2}/{3}", "{0}_{1}_{3}_{2}"]),
    separator=st.sampled_from(" \t"),
)
def test_sets_are_read_back_however_genes_and_variants_are_named(
    tmp_path, name, sets, gene, variant, separator
):
    named = {gene.format(number): sorted(sites) for number, sites in enumerate(sets)}
    rows = [
        row
        for key, sites in named.items()
        for row in WRITERS[name](key, [variant.format(*site) for site in sites])
    ]
    path = write(tmp_path, "".join(separator.join(row) + "\n" for row in rows))
    expected = {key: {site.name for site in sites} for key, sites in named.items()}
    assert member_names(SITES, regions=path) == expected


def test_a_comment_does_not_hide_the_row_that_it_repeats(tmp_path):
    rows = EVERY_FORMAT["plink-range"]
    assert member_names(SITES, regions=write(tmp_path, f"#1 101 400 ALPHA\n{rows}")) == MEMBERS


def test_ucscs_gene_tables_are_grouped_by_gene_and_never_by_bin(tmp_path):
    rows = map(str.split, EVERY_FORMAT["refflat"].splitlines())
    table = [["585", *cells, "0", gene, "cmpl", "cmpl", "0,"] for gene, *cells in rows]
    ref_gene = "".join("\t".join(cells) + "\n" for cells in table)
    assert member_names(SITES, regions=write(tmp_path, ref_gene)) == MEMBERS
    nameless = "#bin\tname\tchrom\n" + "\t".join(table[0][:11])
    with pytest.raises(DataError, match="line 2: the first column is UCSC's bin"):
        spans_of(write(tmp_path, nameless))


def test_genes_listed_name_first_are_not_taken_for_sets(tmp_path):
    path = write(tmp_path, "ALPHA 1 101 400\nBETA 2 501 600\n")
    with pytest.raises(DataError, match=r"NAME CHROM START END.*--regions-format regenie"):
        spans_of(path)


@pytest.mark.parametrize("name", ["bed", "regenie", "saige", "skat"])
def test_a_workbook_gives_the_same_members(tmp_path, name):
    workbook = openpyxl.Workbook()
    for line in EVERY_FORMAT[name].splitlines():
        workbook.active.append([int(each) if each.isdigit() else each for each in line.split()])
    workbook.save(tmp_path / "regions.xlsx")
    options = {"regions_format": "bed"} if name == "bed" else {}
    assert member_names(SITES, regions=str(tmp_path / "regions.xlsx"), **options) == MEMBERS


def test_a_quoted_name_may_hold_a_doubled_quote(tmp_path):
    path = write(tmp_path, '"5"" end",rs2\nBETA,rs6\n')
    assert member_names(SITES, regions=path) == {'5" end': {"1:101:A:C"}, "BETA": {"2:501:A:C"}}
