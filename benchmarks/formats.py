"""The cost of reading genotypes, beside `bgzip -d`, `bcftools +setGT` and the libraries.

Reading is timed within this process, without start-up or testing. Memory is that of whole runs.
`python -m benchmarks.formats 0.5` makes the larger files half as long.
"""

import io
import os
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

import cyvcf2
import numpy as np
from bed_reader import open_bed, to_bed

from benchmarks.measure import Cost, measure, print_table, report_targets, require, scan
from spa_cli.genome import Span
from spa_cli.genotypes import open_genotypes
from spa_cli.genotypes.block import every_site
from spa_cli.genotypes.model import ReadRequest
from spa_cli.io.gzip import END_MARKER, BgzfWriter
from spa_cli.settings import FilterSettings, GenotypeSettings
from spa_cli.threads import Workers

PEOPLE, GENES, VARIANTS, GAP = 50_000, 8, 150, 100
BIOBANK, FEW, MANY = 200_000, 100, 800  # people, and variants in one gene
STRETCH = 2_500  # people whose calls fill about one compressed block
IIDS = [f"P{number}" for number in range(BIOBANK)]
FIELDS = {"GT": (1, "String"), "DP": (1, "Integer"), "AD": ("R", "Integer"),
          "GQ": (1, "Integer"), "PL": ("G", "Integer")}  # fmt: skip
NO_FILTERS, FILTERS = FilterSettings(), FilterSettings(min_dp=10, min_gq=20, min_ab=0.2)
POOR = 'FMT/DP<10 | FMT/GQ<20 | (GT="het" & sMIN(FMT/AD)/sSUM(FMT/AD)<0.2)'
random = np.random.default_rng(1)


def compressed(text: str) -> bytes:
    with BgzfWriter(file := io.BytesIO()) as writer:
        writer.write(text.encode())
    return file.getvalue().removesuffix(END_MARKER)


def stretch_of_calls(n_fields: int) -> bytes:
    """A tenth of them are too shallow."""
    depths = np.where(random.random(STRETCH) < 0.1, 5, random.poisson(30, STRETCH))
    qualities = random.integers(20, 100, STRETCH)
    cells = [f"0/0:{d}:{d},0:{q}:0,{q},{15 * q}" for d, q in zip(depths, qualities, strict=True)]
    for person in random.choice(STRETCH, random.poisson(0.5)):
        cells[person] = "0/1:30:16,14:99:420,0,480"
    return compressed("".join("\t" + ":".join(cell.split(":")[:n_fields]) for cell in cells))


def write_vcf(path: str, n_variants: int, n_people: int = PEOPLE, n_fields: int = 5) -> None:
    """Lines are made of blocks that were compressed once, or writing would take many minutes."""
    stretches = [stretch_of_calls(n_fields) for _ in range(100)]
    header = [
        "##fileformat=VCFv4.2",
        "##contig=<ID=1>",
        *(f'##FORMAT=<ID={k},Number={n},Type={t},Description="">' for k, (n, t) in FIELDS.items()),
        "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *IIDS[:n_people]]),
    ]
    keys = ":".join(list(FIELDS)[:n_fields])
    with Path(path).open("wb") as file:
        file.write(compressed("\n".join(header)))
        for number in range(1, n_variants + 1):
            file.write(compressed(f"\n1\t{GAP * number}\t.\tA\tC\t.\tPASS\t.\t{keys}"))
            file.writelines(stretches[at] for at in random.choice(100, n_people // STRETCH))
        file.write(compressed("\n") + END_MARKER)


def indexed_and_not(path: str) -> dict[str, str]:
    os.link(path, bare := f"{path}.bare")
    measure("bcftools", "index", "--threads", 2, path)
    return {"indexed": path, "no index": bare}


def write_bed(path: str, n_genes: int, frequency: float, missing: float) -> None:
    counts = random.binomial(2, frequency, (PEOPLE, VARIANTS)).astype(np.int8)
    counts[random.random(counts.shape) < missing] = -127
    size = n_genes * VARIANTS
    sites = {"chromosome": ["1"] * size, "bp_position": GAP * np.arange(1, size + 1)}
    to_bed(path, np.tile(np.asfortranarray(counts), n_genes), sites, num_threads=1)


def genes(count: int) -> list[Span]:
    return [Span("1", GAP * VARIANTS * at + 1, GAP * VARIANTS * (at + 1)) for at in range(count)]


def timed(task: Callable[[], object], repeats: int = 1) -> Cost:
    """The least of each figure over the repeats, without memory."""
    costs = []
    for _ in range(repeats):
        started = np.array([time.perf_counter(), time.process_time()])
        task()
        costs.append([time.perf_counter(), time.process_time()] - started)
    return Cost(*np.min(costs, axis=0), mib=np.nan)


def reading(
    source: GenotypeSettings,
    n_genes: int,
    filters: FilterSettings = NO_FILTERS,
    threads: int = 1,
    repeats: int = 1,
) -> Cost:
    """Gene by gene, as a run reads. It includes the pass over a file that has no index."""
    request = ReadRequest(np.arange(PEOPLE), threads=threads, filters=filters)
    unread = [open_genotypes(source) for _ in range(repeats)]

    def read() -> None:
        def count(gene: Span) -> int:
            return sum(len(block.sites) for block in cohort.read_blocks([gene], every_site))

        with closing(unread.pop().load(request)) as cohort, Workers(threads) as workers:
            assert sum(workers.map(count, genes(n_genes))) == n_genes * VARIANTS

    return timed(read, repeats)


def listed(calls: np.ndarray) -> int:
    """A library's calls are dense, so those that are not 0 have still to be picked out."""
    flat = calls.ravel()
    return len(flat[np.flatnonzero(flat != 0)])


def with_cyvcf2(path: str, filters: FilterSettings) -> None:
    for record in cyvcf2.VCF(path):
        first, second, _ = record.genotype.array().T
        codes = first + second
        if filters.call_filters:
            poor = (record.format("DP") < filters.min_dp) | (record.format("GQ") < filters.min_gq)
            reads = record.format("AD")[mixed := np.flatnonzero(first != second)]
            poor[mixed, 0] |= reads.min(axis=1) < filters.min_ab * reads.sum(axis=1)
            codes[poor[:, 0]] = -1
        listed(codes)


def with_bed_reader(path: str, n_genes: int) -> None:
    with open_bed(path, PEOPLE, n_genes * VARIANTS, num_threads=1) as bed:
        for first in range(0, n_genes * VARIANTS, VARIANTS):
            listed(bed.read(np.s_[:, first : first + VARIANTS], dtype="int8").T)


def beside_peers(prefix: Path) -> dict[str, bool]:
    """One gene. Our reader's first run compiles it, so the best of a few counts."""
    vcf, bcf, bed = (f"{prefix}.small.{ending}" for ending in ("vcf.gz", "bcf", "bed"))
    write_vcf(vcf, VARIANTS)
    measure("bcftools", "view", "-Ob1", "-o", bcf, vcf)
    measure("bcftools", "annotate", "-x", "FORMAT", "-Ob", "-o", f"{bcf}.gt", bcf)
    costs = {}
    for name, path, filters in (
        ("vcf.gz", vcf, NO_FILTERS),
        ("vcf.gz, filtered", vcf, FILTERS),
        ("BCF", bcf, NO_FILTERS),
        ("BCF, filtered", bcf, FILTERS),
        ("BCF with GT alone", f"{bcf}.gt", NO_FILTERS),
    ):
        ours = reading(GenotypeSettings(vcf=(path,)), 1, filters, repeats=3)
        costs[name, "cyvcf2"] = ours, timed(partial(with_cyvcf2, path, filters))
    set_gt = measure("bcftools", "+setGT", "-Ou", vcf, "--", "-t", "q", "-n", ".", "-i", POOR)
    filtered = costs["vcf.gz, filtered", "cyvcf2"][0]
    costs["vcf.gz, filtered", "bcftools +setGT"] = filtered, set_gt
    for name, frequency, missing in (
        ("rare", 1e-4, 0),
        ("1% missing", 1e-4, 0.01),
        ("MAF 0.3", 0.3, 0),
    ):
        write_bed(bed, 4, frequency, missing)
        ours = reading(GenotypeSettings(bfile=(bed,)), 4, repeats=3)
        costs[f".bed, {name}", "bed-reader"] = ours, timed(partial(with_bed_reader, bed, 4), 3)
    print_table(
        ["file", "peer", "CPU ms", "the peer's", "the peer's ÷ ours"],
        [
            [*names, f"{1e3 * ours:.0f}", f"{1e3 * theirs:.0f}", f"{theirs / ours:.1f}"]
            for names, ((_, ours, _), (_, theirs, _)) in costs.items()
        ],
    )
    share = filtered.cpu_seconds / set_gt.cpu_seconds
    return {"filtered reading costs at most half the CPU of `bcftools +setGT`": share <= 0.5}


def beside_bgzip(prefix: Path, n_genes: int) -> dict[str, bool]:
    write_vcf(vcf := f"{prefix}.vcf.gz", n_genes * VARIANTS)
    unit = measure("bgzip", "-dc", vcf, repeats=3).cpu_seconds
    rows = {}
    for name, path in indexed_and_not(vcf).items():
        source = GenotypeSettings(vcf=(path,))
        one, two = (reading(source, n_genes, threads=n, repeats=3) for n in (1, 2))
        rows[name] = one.cpu_seconds, one.cpu_seconds / unit, one.seconds / two.seconds
    print_table(
        ["vcf.gz", "reading, CPU s", "÷ `bgzip -d`", "speed-up on 2 threads"],
        [[name, *(f"{figure:.2f}" for figure in row)] for name, row in rows.items()],
    )
    _, ratios, speed_ups = zip(*rows.values(), strict=True)
    return {
        "reading costs at most 4 times the CPU of `bgzip -d`": max(ratios) <= 4,
        "two threads are at least 1.7 times as fast as one": min(speed_ups) >= 1.7,
    }


def memory(prefix: Path, many: int) -> dict[str, bool]:
    """Were a gene's filtered calls held, each further variant would take 100 kB."""
    write_vcf(vcf := f"{prefix}.wide.vcf.gz", many, BIOBANK, n_fields=2)
    traits = (f"{iid}\t{int(random.random() < 0.2)}\n" for iid in IIDS)
    Path(f"{prefix}.traits.tsv").write_text("IID\tdisease\n" + "".join(traits))

    def peak(path: str, n_variants: int) -> float:
        Path(f"{prefix}.regions.bed").write_text(f"1\t0\t{GAP * n_variants}\tGENE\n")
        options = "--min-dp", 10, "--threads", 1, "--tests", "i1", "--permutations", 100
        return measure(*scan(prefix, "--vcf", path, *options)).mib

    paths = indexed_and_not(vcf)
    peak(paths["no index"], 1)  # to compile
    peaks = {name: [peak(path, size) for size in (FEW, many)] for name, path in paths.items()}
    print_table(
        [f"{BIOBANK:,} people, 10% filtered", f"peak MiB, {FEW} variants", f"{many:,} variants"],
        [[name, *(f"{mib:.0f}" for mib in pair)] for name, pair in peaks.items()],
    )
    flat = all(more <= 1.1 * fewer for fewer, more in peaks.values())
    return {"memory grows by at most a tenth with the number of filtered calls": flat}


def main(scale: float = 1) -> int:
    require("bcftools", "bgzip")
    with tempfile.TemporaryDirectory() as folder:
        prefix = Path(folder, "cohort")
        # First, while this process is small: a child's peak memory includes it.
        targets = memory(prefix, max(round(scale * MANY), 2 * FEW))
        targets |= beside_peers(prefix)
        targets |= beside_bgzip(prefix, 2 * max(round(scale * GENES / 2), 1))
    return report_targets(targets)


if __name__ == "__main__":
    sys.exit(main(*map(float, sys.argv[1:])))
