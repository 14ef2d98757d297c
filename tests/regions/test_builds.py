import pytest

from spa_cli.errors import DataError
from spa_cli.genotypes.assembly import read_assembly
from spa_cli.regions.catalogue import Catalogue
from spa_cli.settings import RegionSettings
from tests.regions.builders import locate, member_names, site, write

GENE = "1\tsrc\tgene\t10\t20\t.\t+\t.\tID=G\n"


def warnings_of(tmp_path, caplog, header, text, name="genes"):
    assembly = read_assembly(dict.fromkeys(header.encode().splitlines(), "g.vcf"), None, "g.vcf")
    caplog.clear()
    Catalogue(RegionSettings(write(tmp_path, text, name)), {}, assembly=assembly)
    return [each.getMessage() for each in caplog.records if each.levelname == "WARNING"]


@pytest.mark.parametrize(
    "header",
    [
        "##reference=file:///ref/Homo_sapiens_assembly38.fasta",
        "##contig=<ID=chr21,length=46709983>",
        "##contig=<ID=NC_000001.11>",
        "##contig=<ID=1,assembly=hg38>",
        "##reference=hs37d5.fa\n##contig=<ID=chr1,length=248956422>",
    ],
)
@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("#!genome-build GRCh37.p13\n" + GENE, "genes"),
        ("##description: of the human genome (GRCh38), mapped to GRCh37\n" + GENE, "genes"),
        ("##sequence-region chr1 1 249250621\n" + GENE, "genes"),
        ("1\tsrc\tchromosome\t1\t249250621\t.\t.\t.\tID=1\n" + GENE, "genes"),
        ("NC_000001.10" + GENE[1:], "genes"),
        ("track db=hg19\n1\t9\t20\tG\n", "genes"),
        ("1\t9\t20\tG\n", "genes_hg19.bed"),
    ],
)
def test_different_builds_are_both_named(tmp_path, caplog, header, text, name):
    (warning,) = warnings_of(tmp_path, caplog, header, text, name)
    assert "is on GRCh37, but g.vcf is on GRCh38" in warning
    assert not warnings_of(tmp_path, caplog, "##reference=human_g1k_v37.fasta", text, name)
    assert not warnings_of(tmp_path, caplog, "##reference=genome.fa", text, name)


@pytest.mark.parametrize(
    ("header", "warns"),
    [
        ("##reference=GRCh38", True),
        ("##contig=<ID=chr1,length=1000>", True),
        ("##contig=<ID=chr1,length=249250621>", False),
        ("##source=PLINKv2.00\n##contig=<ID=chr1,length=1000>", False),
    ],
)
def test_a_region_past_the_end_of_its_chromosome(tmp_path, caplog, header, warns):
    found = warnings_of(tmp_path, caplog, header, "1 10 20 A\n1 249000000 249200000 Z\n")
    assert ["past the end" in each and "(Z)" in each for each in found] == [True] * warns


@pytest.mark.parametrize("chrom", ["1", "NC_000067.7"])
def test_ncbi_s_gff_says_which_chromosome_an_accession_is(tmp_path, chrom):
    text = "NC_000067.7\tRefSeq\tregion\t1\t999\t.\t+\t.\tID=x;chromosome=1;genome=chromosome\n"
    regions = write(tmp_path, text + "NC_000067.7" + GENE[1:])
    assert member_names([site(f"{chrom}:15:A:C")], regions=regions) == {"G": {f"{chrom}:15:A:C"}}


@pytest.mark.parametrize("row", ["chr1\t1OO\t2OO\tG1", "1\t5\t-200\tG1", "chr1\t1.5e2\t200\tG"])
def test_a_bed_file_with_a_bad_position_is_still_a_bed_file(tmp_path, row):
    with pytest.raises(DataError, match=r"line 1: .* is not a position"):
        locate([], regions=write(tmp_path, row, "genes.bed"))
