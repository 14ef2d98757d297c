"""Time and peak memory of loading a GTF the size of GENCODE's, beside pandas.read_csv.

python -m benchmarks.gtf_load [--lines 3000000]
"""

import argparse
import random
import sys
import tempfile
from collections.abc import Iterator
from itertools import count
from pathlib import Path

from benchmarks.measure import measure, print_table, report_targets

MOST_SECONDS = 15
MOST_MIB = 1024

LOAD = """
import sys
from spa_cli.regions.catalogue import Catalogue
from spa_cli.settings import RegionSettings
Catalogue(RegionSettings(regions=sys.argv[1], feature=sys.argv[2]), {})
"""
# The peer only cuts the rows into columns: it reads no attribute and builds no region.
PEER = """
import sys, pandas
pandas.read_csv(sys.argv[1], sep="\\t", comment="#", header=None, quoting=3)
"""


def gene_rows(number: int, random_source: random.Random) -> Iterator[str]:
    """A gene as GENCODE writes it: about 50 rows, in transcripts that share most exons."""
    chrom, start = f"chr{number % 22 + 1}", 10_000 + number // 22 * 60_000
    exons = []
    for _ in range(random_source.randint(2, 14)):
        exons.append((start, start + random_source.randint(60, 400)))
        start = exons[-1][1] + random_source.randint(100, 5_000)
    gene = f'gene_id "ENSG{number:011}.7";'
    name = f'gene_type "protein_coding"; gene_name "GENE{number}";'

    def row(kind: str, first: int, last: int, attributes: str) -> str:
        return f"{chrom}\tHAVANA\t{kind}\t{first}\t{last}\t.\t+\t.\t{gene} {attributes}\n"

    yield row("gene", exons[0][0], exons[-1][1], f'{name} level 2; hgnc_id "HGNC:{number}";')
    for isoform in range(random_source.randint(1, 7)):
        own = [
            (first, last - random_source.choice([0, 0, 0, random_source.randint(1, 30)]))
            for first, last in exons
            if first == exons[0][0] or random_source.random() < 0.8
        ]
        transcript = (
            f'transcript_id "ENST{number:09}{isoform:02}.3"; {name} transcript_type '
            f'"protein_coding"; transcript_name "GENE{number}-20{isoform}"; level 2; '
            f'protein_id "ENSP{number:09}{isoform:02}.1"; transcript_support_level "1"; '
            f'tag "basic"; tag "CCDS"; havana_gene "OTTHUMG{number:011}.4";'
        )
        yield row("transcript", own[0][0], own[-1][1], transcript)
        for rank, (first, last) in enumerate(own, start=1):
            exon = f'{transcript} exon_number {rank}; exon_id "ENSE{first:011}.1";'
            yield row("exon", first, last, exon)
            yield row("UTR" if rank == 1 else "CDS", first, last, exon)


def write_gtf(path: Path, lines: int) -> None:
    random_source = random.Random(1)
    rows = (row for number in count() for row in gene_rows(number, random_source))
    with path.open("w") as file:
        file.writelines(row for row, _ in zip(rows, range(lines), strict=False))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--lines", type=int, default=3_000_000)
    lines = parser.parse_args().lines
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "genes.gtf"
        write_gtf(path, lines)
        print(f"A GTF of {lines:,} lines, {path.stat().st_size / 1e6:,.0f} MB.\n")
        ours = {
            f"--feature {feature}": measure(sys.executable, "-c", LOAD, path, feature)
            for feature in ("gene", "exon", "cds")
        }
        peer = measure(sys.executable, "-c", PEER, path)
    print_table(
        ["reader", "wall s", "CPU s", "peak MiB", "CPU ÷ peer's", "memory ÷ peer's"],
        [
            [f"`{name}`", f"{cost.seconds:.1f}", f"{cost.cpu_seconds:.1f}", f"{cost.mib:,.0f}",
             f"{cost.cpu_seconds / peer.cpu_seconds:.2f}", f"{cost.mib / peer.mib:.2f}"]
            for name, cost in (ours | {"pandas.read_csv": peer}).items()
        ],
    )  # fmt: skip
    return report_targets(
        {
            f"under {MOST_SECONDS} s": all(cost.seconds < MOST_SECONDS for cost in ours.values()),
            f"under {MOST_MIB:,} MiB": all(cost.mib < MOST_MIB for cost in ours.values()),
        }
    )


if __name__ == "__main__":
    sys.exit(main())
