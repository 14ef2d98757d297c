"""Time and peak memory of loading an exome's set list and annotations, beside pandas.read_csv.

python -m benchmarks.sets_load [--variants 2000000]
"""

import argparse
import random
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from benchmarks.measure import Cost, measure, print_table, report_targets

# For each listed variant. The allowance in docs/clusters.md rests on the second.
MOST_MICROSECONDS = 20
MOST_BYTES = 200
CHROMOSOMES = 20
LABELS = ("missense",) * 6 + ("synonymous",) * 3 + ("pLoF",)

# A run up to its first test. Without a set list it only opens the genotypes.
LOAD = """
import logging, sys, numpy
from spa_cli.genotypes import open_genotypes
from spa_cli.genotypes.model import ReadRequest
from spa_cli.regions.catalogue import Catalogue
from spa_cli.settings import GenotypeSettings, RegionSettings
logging.disable()
bfile, *files = sys.argv[1:]
cohort = open_genotypes(GenotypeSettings(bfile=(bfile,))).load(ReadRequest(numpy.arange(4)))
if files:
    settings = RegionSettings(regions=files[0], annotations=files[1], only=tuple(files[2:]))
    Catalogue(settings, {}).locate(cohort)
"""
# The peer only cuts the rows into columns: it leaves each set's list whole and matches nothing.
PEER = """
import sys, pandas
tables = [pandas.read_csv(path, sep="\\t", header=None) for path in sys.argv[1:]]
"""


def gene_variants(start: int, count: int, source: random.Random) -> Iterator[tuple[int, str, str]]:
    """As dense as in a biobank's exomes, with multiallelic positions and a few insertions."""
    pos = start
    while count > 0:
        pos += source.randint(1, 12) if source.random() < 0.97 else source.randint(100, 5_000)
        ref, *alts = source.sample("ACGT", min(count, source.choice([1, 1, 1, 1, 1, 1, 2])) + 1)
        for alt in alts:
            inserted = source.choices("ACGT", k=source.randint(1, 8) * (source.random() < 0.05))
            yield pos, ref, alt + "".join(inserted)
        count -= len(alts)


def write_exome(prefix: Path, variants: int, rsids: bool) -> None:
    """A set list and annotations, with PLINK filesets of all chromosomes and of the first."""
    source = random.Random(1)
    written = gene = on_first = 0
    with ExitStack() as stack:
        sets, annotations, whole, first = (
            stack.enter_context(Path(f"{prefix}.{ending}").open("w"))
            for ending in ("sets", "annotations", "all.bim", "first.bim")
        )
        while written < variants:
            chrom, start = 1 + written * CHROMOSOMES // variants, 10**7 + gene * 20_000
            count = min(source.randint(20, 480), variants - written)
            names = []
            for pos, ref, alt in gene_variants(start, count, source):
                written += 1
                names.append(f"rs{written * 97}" if rsids else f"{chrom}:{pos}:{ref}:{alt}")
                annotations.write(f"{names[-1]}\tGENE{gene}\t{source.choice(LABELS)}\n")
                for bim in (whole, first) if chrom == 1 else (whole,):
                    bim.write(f"{chrom}\t{names[-1]}\t0\t{pos}\t{alt}\t{ref}\n")
            sets.write(f"GENE{gene}\t{chrom}\t{start}\t{','.join(names)}\n")
            gene, on_first = gene + 1, written if chrom == 1 else on_first
    for part, rows in (("all", written), ("first", on_first)):
        Path(f"{prefix}.{part}.fam").write_text("".join(f"{n} {n} 0 0 0 -9\n" for n in "abcd"))
        Path(f"{prefix}.{part}.bed").write_bytes(b"\x6c\x1b\x01" + b"\xfe" * rows)


@cache
def start_up(code: str, *arguments: str) -> Cost:
    return measure(sys.executable, "-c", code, *arguments, repeats=2)


def added(code: str, base: list[str], more: list[str]) -> Cost:
    """What the further arguments add to the program's cost. It is noise for small files."""
    before, after = start_up(code, *base), measure(sys.executable, "-c", code, *base, *more)
    return Cost(*(total - start for total, start in zip(after, before, strict=True)))


def costs(prefix: Path) -> dict[str, Cost]:
    files = [f"{prefix}.sets", f"{prefix}.annotations"]
    return {
        "genotypes of every chromosome": added(LOAD, [f"{prefix}.all"], files),
        f"of one in {CHROMOSOMES}": added(LOAD, [f"{prefix}.first"], files),
        "`--only` one set": added(LOAD, [f"{prefix}.first"], [*files, "GENE0"]),
        "`pandas.read_csv`": added(PEER, [], files),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--variants", type=int, default=2_000_000)
    variants = parser.parse_args().variants
    rows, ours = [], []
    for names in ("1:12345:A:G", "rs123"):
        with tempfile.TemporaryDirectory() as folder:
            write_exome(Path(folder, "exome"), variants, rsids=names == "rs123")
            found = costs(Path(folder, "exome"))
        *own, peer = found.values()
        ours += own
        rows += [
            [f"`{names}`", case, f"{cost.cpu_seconds:.1f}", f"{cost.mib:,.0f}",
             f"{cost.cpu_seconds * 1e6 / variants:.1f}", f"{cost.mib * 2**20 / variants:.0f}",
             f"{cost.cpu_seconds / peer.cpu_seconds:.1f}", f"{cost.mib / peer.mib:.1f}"]
            for case, cost in found.items()
        ]  # fmt: skip
    print(f"{variants:,} variants, each in a set list and in annotations. Start-up is left out.\n")
    print_table(
        ["names", "case", "CPU s", "peak MiB", "µs a variant", "bytes a variant", "CPU ÷ peer's",
         "memory ÷ peer's"],
        rows,
    )  # fmt: skip
    seconds, mib = max(cost.cpu_seconds for cost in ours), max(cost.mib for cost in ours)
    return report_targets(
        {
            f"at most {MOST_MICROSECONDS} µs a variant": seconds * 1e6
            <= MOST_MICROSECONDS * variants,
            f"at most {MOST_BYTES} bytes a variant": mib * 2**20 <= MOST_BYTES * variants,
        }
    )


if __name__ == "__main__":
    sys.exit(main())
