"""What `--kinship` adds to a default run on 500,000 people with 100,000 pairs of relatives.

As in UK Biobank, about three in ten people have a relative, and most pairs are of third degree.
One family of 3,000 is too large to whiten. The genotypes do not follow the families, which can only
add to the cost, as each carrier then brings in relatives who are not carriers already.
"""

import csv
import random
import sys
from pathlib import Path

from benchmarks.measure import SPA_TEST, measure, null_cohort, print_table, report_targets

PEOPLE, PAIRS, REGIONS, VARIANTS = 500_000, 100_000, 300, 100
LARGEST_FAMILY = 3_000
KINSHIPS, SHARES = (1 / 4, 1 / 8, 1 / 16), (0.27, 0.10, 0.63)
HERITABILITY = 0.6


def write_relatives(prefix: Path) -> None:
    """Each family is a chain, along which a quantitative trait is inherited."""
    rng, pairs, left_in_family, genetic, previous = random.Random(1), 0, LARGEST_FAMILY, 0.0, None
    with (
        Path(f"{prefix}.traits.tsv").open() as file,
        Path(f"{prefix}.pheno").open("w") as pheno,
        Path(f"{prefix}.kin0").open("w") as kin,
    ):
        print("IID level", file=pheno)
        print("ID1 ID2 Kinship", file=kin)
        for row in csv.DictReader(file, delimiter="\t"):
            kinship = 0.0
            if previous and left_in_family and pairs < PAIRS:
                (kinship,) = rng.choices(KINSHIPS, SHARES)
                print(previous, row["IID"], kinship, file=kin)
                pairs, left_in_family = pairs + 1, left_in_family - 1
            elif previous:
                (left_in_family,) = rng.choices((0, 1, 2, 3, 5), (83, 11, 3.5, 1.5, 1))
            genetic = rng.gauss(2 * kinship * genetic, (1 - 4 * kinship**2) ** 0.5)
            level = rng.gauss(HERITABILITY**0.5 * genetic, (1 - HERITABILITY) ** 0.5)
            print(previous := row["IID"], f"{level:.4f}", file=pheno)
    if pairs < PAIRS:
        raise SystemExit(f"The cohort has room for only {pairs:,} pairs.")


def main() -> int:
    rows, targets = [], {}
    options = "--format", "bed", "--n-covariates", 4
    with null_cohort(PEOPLE, REGIONS, VARIANTS, "5e-6,1e-3", *options) as prefix:
        write_relatives(prefix)
        for trait, table in ("level", "pheno"), ("disease", "traits.tsv"):
            command = (
                *SPA_TEST, "run", "--quiet", "--threads", 1, "--bfile", prefix,
                "--regions", f"{prefix}.regions.bed", "--pheno", f"{prefix}.{table}",
                "--trait", trait, "--covar-file", f"{prefix}.traits.tsv", "--covariates", "PC*",
            )  # fmt: skip
            aware = measure(*command, "--kinship", f"{prefix}.kin0", repeats=2)  # one may compile
            plain = measure(*command)
            ratio = aware.cpu_seconds / plain.cpu_seconds
            seconds = (f"{cost.cpu_seconds:.1f}" for cost in (plain, aware))
            rows.append([trait, *seconds, f"{ratio:.2f}", f"{plain.mib:,.0f}", f"{aware.mib:,.0f}"])
            targets[f"{trait}: --kinship adds at most half to the CPU"] = ratio <= 1.5
            targets[f"{trait}: in 2 GiB"] = aware.mib <= 2048
    print_table(["trait", "CPU s", "with --kinship", "ratio", "peak MiB", "with --kinship"], rows)
    return report_targets(targets)


if __name__ == "__main__":
    sys.exit(main())
