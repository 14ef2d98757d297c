"""A default run from each genotype format, beside `bcftools view -Ou` on the vcf.gz."""

import os
import sys
from pathlib import Path

from benchmarks.measure import measure, null_cohort, print_table, report_targets, require, scan

PEOPLE, REGIONS, VARIANTS = 100_000, 300, 100
CYVCF2_ALONE = "import sys, cyvcf2\nfor record in cyvcf2.VCF(sys.argv[1]): record.genotype.array()"


def convert(prefix: Path) -> dict[str, tuple[str, object]]:
    vcf, bcf, bare = f"{prefix}.vcf.gz", f"{prefix}.bcf", f"{prefix}.bare.vcf.gz"
    measure("bcftools", "view", "-Ob", "--threads", 1, "-o", bcf, vcf)
    measure("bcftools", "index", bcf)
    measure("plink2", "--bcf", bcf, "--make-pgen", "--out", prefix)
    measure("plink2", "--pfile", prefix, "--make-bed", "--out", prefix)
    os.link(vcf, bare)
    return {
        "vcf.gz, indexed": ("--vcf", vcf),
        "vcf.gz, no index": ("--vcf", bare),
        "BCF, indexed": ("--vcf", bcf),
        "PLINK 1": ("--bfile", prefix),
        "PLINK 2": ("--pfile", prefix),
    }


def main() -> int:
    require("bcftools", "plink2")
    with null_cohort(PEOPLE, REGIONS, VARIANTS, "5e-6,1e-3") as prefix:
        runs = {
            name: [measure(*scan(prefix, *source, "--threads", n), repeats=2) for n in (1, 2)]
            for name, source in convert(prefix).items()
        }
        peers = {
            "`bcftools view -Ou`": measure("bcftools", "view", "-Ou", f"{prefix}.vcf.gz"),
            "cyvcf2, parsing alone": measure(
                sys.executable, "-c", CYVCF2_ALONE, f"{prefix}.vcf.gz"
            ),
        }
    unit = peers["`bcftools view -Ou`"].cpu_seconds
    print_table(
        ["run", "CPU s", "÷ bcftools'", "wall s, 2 threads", "speed-up on 1 thread"],
        [
            [name, f"{one.cpu_seconds:.1f}", f"{one.cpu_seconds / unit:.2f}", f"{two.seconds:.1f}",
             f"{one.seconds / two.seconds:.2f}"]
            for name, (one, two) in runs.items()
        ]
        + [
            [name, f"{cost.cpu_seconds:.1f}", f"{cost.cpu_seconds / unit:.2f}", "", ""]
            for name, cost in peers.items()
        ],
    )  # fmt: skip
    one, two = runs["vcf.gz, indexed"]
    return report_targets(
        {
            "vcf.gz in at most 3 times bcftools' CPU": two.cpu_seconds <= 3 * unit,
            "two threads at least 1.7 times as fast on it": one.seconds >= 1.7 * two.seconds,
        }
    )


if __name__ == "__main__":
    sys.exit(main())
