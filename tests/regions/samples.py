"""Two genes, written in every format.

ALPHA covers 1:101-400, with exons 101-200 and 301-400, coding from 151 to 350. BETA covers
2:501-600 in one exon and codes for nothing.
"""

from tests.regions.builders import site


def tabbed(*rows):
    return "".join("\t".join(row.split(" ", 8 if "src" in row else -1)) + "\n" for row in rows)


GTF = tabbed(
    'chr1 src gene 101 400 . + . gene_id "G1"; gene_name "ALPHA";',
    'chr1 src transcript 101 400 . + . gene_id "G1"; transcript_id "T1"; gene_name "ALPHA";',
    'chr1 src exon 101 200 . + . gene_id "G1"; transcript_id "T1"; gene_name "ALPHA";',
    'chr1 src exon 301 400 . + . gene_id "G1"; transcript_id "T1"; gene_name "ALPHA";',
    'chr1 src CDS 151 200 . + 0 gene_id "G1"; transcript_id "T1"; gene_name "ALPHA";',
    'chr1 src CDS 301 347 . + 1 gene_id "G1"; transcript_id "T1"; gene_name "ALPHA";',
    'chr1 src stop_codon 348 350 . + 0 gene_id "G1"; transcript_id "T1"; gene_name "ALPHA";',
    'chr2 src gene 501 600 . - . gene_id "G10"; gene_name "BETA";',
    'chr2 src exon 501 600 . - . gene_id "G10"; transcript_id "T2"; gene_name "BETA";',
)
GFF3 = tabbed(
    "1 src chromosome 1 9000 . . . ID=chromosome:1",
    "1 src gene 101 400 . + . ID=gene:G1;Name=ALPHA",
    "1 src mRNA 101 400 . + . ID=T1;Parent=gene:G1;Name=ALPHA-201",
    "1 src mRNA 101 200 . + . ID=T3;Parent=gene:G1;Name=ALPHA-202",
    "1 src exon 101 200 . + . Parent=T1,T3;Name=E1",
    "1 src exon 301 400 . + . Parent=T1;Name=E2",
    "1 src CDS 151 200 . + 0 ID=P1;Parent=T1",
    "1 src CDS 301 350 . + 1 ID=P1;Parent=T1",
    "2 src ncRNA_gene 501 600 . - . ID=gene:G2;Name=BET%41",
    "2 src lnc_RNA 501 600 . - . ID=T2;Parent=gene:G2",
    "2 src exon 501 600 . - . Parent=T2",
)
WITH_EXONS = {
    "gtf": GTF,
    "gff3": GFF3,
    "bed": tabbed(
        "chr1 100 400 ALPHA 0 + 150 350 0 2 100,100, 0,200,",
        "chr2 500 600 BETA 0 - 600 600 0 1 100 0",
    ),
    "refflat": tabbed(
        "ALPHA NM_1 chr1 + 100 400 150 350 2 100,300, 200,400,",
        "ALPHA NM_3 chr1 + 100 200 200 200 1 100, 200,",
        "BETA NR_2 chr2 - 500 600 600 600 1 500, 600,",
    ),
}
INTERVALS = WITH_EXONS | {
    "plink-range": "1 101 400 ALPHA\n2 501 600 BETA\n",
    "rvtests": "ALPHA 1:101-250,chr1:251-400\nBETA 2:501-600\n",
}
SETS = {
    "regenie": "ALPHA 1 101 rs2,rs3,rs4\nBETA 2 501 rs6\n",
    "saige": "ALPHA var rs2 1:250:A:C rs4\nALPHA anno lof missense lof\nBETA var rs6\n",
    "epacts": "ALPHA\t1:101_A/C\t1:250_C/A\tchr1:400_A/C\nBETA\t2:501_A/C\n",
    "gmmat": "ALPHA 1 101 A C 1\nALPHA chr1 250 A C 2\nBETA 2 501 A C 1\nALPHA 1 400 A C 0.5\n",
    "skat": "ALPHA rs2\nBETA rs6\nALPHA rs4\nALPHA rs3\n",
    "plink-set": "ALPHA\nrs2\nrs3\nrs4\nEND\n\nBETA\nrs6\nEND\n",
}
EVERY_FORMAT = INTERVALS | SETS

SITES = [
    site(f"{place}:A:C", f"rs{number}")
    for number, place in enumerate(["1:100", "1:101", "1:250", "1:400", "1:401", "2:501"], start=1)
]
MEMBERS = {"ALPHA": {"1:101:A:C", "1:250:A:C", "1:400:A:C"}, "BETA": {"2:501:A:C"}}
