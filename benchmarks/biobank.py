"""Default runs on biobank-sized PLINK files, beside PLINK 1.9 counting their alleles."""

import sys
from typing import NamedTuple

from benchmarks.measure import (
    Cost,
    measure,
    null_cohort,
    print_table,
    report_targets,
    require,
    scan,
)


class Size(NamedTuple):
    people: int
    regions: int
    variants: int


FEW, MANY = Size(100_000, 300, 100), Size(100_000, 3_000, 100)
HUGE = Size(500_000, 500, 100)
WIDE = Size(100_000, 1, 10_000), Size(500_000, 1, 10_000)


def costs(size: Size) -> tuple[Cost, Cost]:
    with null_cohort(*size, "5e-6,1e-3", "--format", "bed") as prefix:
        command = scan(prefix, "--bfile", prefix, "--out", f"{prefix}.tsv")
        ours = measure(*command, repeats=2 if size == FEW else 1)  # the first run may compile
        counting = "--freq", "--allow-no-sex", "--threads", 1
        peer = measure("plink1.9", "--bfile", prefix, *counting, "--out", prefix)
    return ours, peer


def main() -> int:
    require("plink1.9")
    measured = {size: costs(size) for size in (FEW, MANY, HUGE, *WIDE)}
    print_table(
        ["people × regions × variants", "wall s", "CPU s", "CPU ms a region", "peak MiB",
         "CPU ÷ `plink --freq`'s"],
        [
            [
                " × ".join(f"{count:,}" for count in size), f"{ours.seconds:.1f}",
                f"{ours.cpu_seconds:.1f}", f"{1e3 * ours.cpu_seconds / size.regions:,.0f}",
                f"{ours.mib:,.0f}", f"{ours.cpu_seconds / peer.cpu_seconds:.1f}",
            ]
            for size, (ours, peer) in measured.items()
        ],
    )  # fmt: skip
    few, many, huge, *wide = (ours for ours, _ in measured.values())
    time, memory = many.cpu_seconds / few.cpu_seconds, many.mib / few.mib
    return report_targets(
        {
            "100,000 people in 25 ms a region": many.cpu_seconds <= 0.025 * MANY.regions,
            "100,000 people in 1 GiB": many.mib <= 1024,
            "500,000 people in 2 GiB": huge.mib <= 2048,
            f"ten times the regions in at most 11 times the time ({time:.1f})": time <= 11,
            f"and in about the same memory ({memory:.2f})": memory <= 1.25,
            "10,000 variants in a region in 2 GiB": all(cost.mib <= 2048 for cost in wide),
        }
    )


if __name__ == "__main__":
    sys.exit(main())
