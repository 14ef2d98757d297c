"""The names that `--regions-format` and `--feature` take."""

INTERVAL_FORMATS = ("bed", "gtf", "gff3", "refflat", "plink-range", "rvtests")
SET_FORMATS = ("regenie", "saige", "epacts", "skat", "plink-set")
FORMAT_NAMES: tuple[str, ...] = INTERVAL_FORMATS + SET_FORMATS

FEATURES = ("gene", "exon", "cds")
