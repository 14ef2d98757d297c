"""The cost of reading genotypes: beside `bgzip -d` and the libraries that could decode them.

Reading is timed within this process, without start-up or testing. The speed-up is of whole runs.
"""

import io
import os
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import cyvcf2
import numpy as np
from bed_reader import open_bed, to_bed

from benchmarks.measure import measure, print_table, report_targets, require, scan
from spa_cli.genome import Span
from spa_cli.genotypes import open_genotypes
from spa_cli.genotypes.block import every_site
from spa_cli.genotypes.model import ReadRequest
from spa_cli.io.gzip import END_MARKER, BgzfWriter
from spa_cli.settings import GenotypeSettings

PEOPLE, GENES, VARIANTS, GAP = 50_000, 48, 150, 100
STRETCH = 2_500  # people whose calls fill about one compressed block
IIDS = [f"P{number}" for number in range(PEOPLE)]
FIELDS = {"GT": (1, "String"), "DP": (1, "Integer"), "AD": ("R", "Integer"),
          "GQ": (1, "Integer"), "PL": ("G", "Integer")}  # fmt: skip
random = np.random.default_rng(1)


def compressed(text: str) -> bytes:
    with BgzfWriter(file := io.BytesIO()) as writer:
        writer.write(text.encode())
    return file.getvalue().removesuffix(END_MARKER)


def stretch_of_calls(n_carriers: int) -> bytes:
    depths, qualities = random.poisson(30, STRETCH), random.integers(20, 100, STRETCH)
    cells = [f"0/0:{d}:{d},0:{q}:0,{q},{15 * q}" for d, q in zip(depths, qualities, strict=True)]
    for person in random.choice(STRETCH, n_carriers):
        cells[person] = "0/1:30:16,14:99:420,0,480"
    return compressed("\t" + "\t".join(cells))


def write_vcf(path: str, n_genes: int) -> None:
    """Lines are made of blocks that were compressed once, or writing would take many minutes."""
    stretches = [stretch_of_calls(n_carriers) for n_carriers in random.poisson(0.5, 200)]
    header = [
        "##fileformat=VCFv4.2",
        "##contig=<ID=1>",
        *(f'##FORMAT=<ID={k},Number={n},Type={t},Description="">' for k, (n, t) in FIELDS.items()),
        "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *IIDS]),
    ]
    with Path(path).open("wb") as file:
        file.write(compressed("\n".join(header)))
        for number in range(1, n_genes * VARIANTS + 1):
            file.write(compressed(f"\n1\t{GAP * number}\t.\tA\tC\t.\tPASS\t.\t{':'.join(FIELDS)}"))
            file.writelines(stretches[at] for at in random.choice(200, PEOPLE // STRETCH))
        file.write(compressed("\n") + END_MARKER)


def write_bed(path: str, n_genes: int, frequency: float, missing: float) -> None:
    counts = random.binomial(2, frequency, (PEOPLE, VARIANTS)).astype(np.int8)
    counts[random.random(counts.shape) < missing] = -127
    size = n_genes * VARIANTS
    sites = {"iid": IIDS, "chromosome": ["1"] * size, "bp_position": GAP * np.arange(1, size + 1)}
    to_bed(path, np.tile(np.asfortranarray(counts), n_genes), sites, num_threads=1)


def genes(count: int) -> list[Span]:
    return [Span("1", GAP * VARIANTS * at + 1, GAP * VARIANTS * (at + 1)) for at in range(count)]


def cpu_seconds(task: Callable[[], object]) -> float:
    started = time.process_time()
    task()
    return time.process_time() - started


def reading(n_genes: int, **paths: tuple[str]) -> float:
    """Gene by gene, as a run reads. It includes the pass over a file that has no index."""
    files = open_genotypes(GenotypeSettings(**paths))

    def read() -> None:
        with closing(files.load(ReadRequest(np.arange(PEOPLE)))) as cohort:
            blocks = (b for gene in genes(n_genes) for b in cohort.read_blocks([gene], every_site))
            assert sum(len(block.sites) for block in blocks) == n_genes * VARIANTS

    return cpu_seconds(read)


def listed(calls: np.ndarray) -> int:
    """A library's calls are dense, so those that are not 0 have still to be picked out."""
    flat = calls.ravel()
    return len(flat[np.flatnonzero(flat != 0)])


def with_cyvcf2(path: str) -> float:
    return cpu_seconds(
        lambda: [listed(record.genotype.array()[:, 1]) for record in cyvcf2.VCF(path)]
    )


def with_bed_reader(path: str, n_genes: int) -> float:
    columns = [np.s_[:, VARIANTS * at : VARIANTS * (at + 1)] for at in range(n_genes)]
    with open_bed(path, PEOPLE, n_genes * VARIANTS, num_threads=1) as bed:
        return cpu_seconds(lambda: [listed(bed.read(gene, dtype="int8").T) for gene in columns])


def beside_libraries(prefix: Path) -> dict[str, tuple[float, float]]:
    """Our CPU seconds for a gene, and the library's. Each reader is first run once, to compile."""
    vcf, bcf, bed = (f"{prefix}.small.{ending}" for ending in ("vcf.gz", "bcf", "bed"))
    write_vcf(vcf, 1)
    measure("bcftools", "view", "-Ob1", "-o", bcf, vcf)
    measure("bcftools", "annotate", "-x", "FORMAT", "-Ob", "-o", f"{bcf}.gt", bcf)
    costs = {}
    for name, path in {"vcf.gz": vcf, "BCF": bcf, "BCF with GT alone": f"{bcf}.gt"}.items():
        ours = min(reading(1, vcf=(path,)) for _ in range(3))
        costs[f"{name}; cyvcf2"] = ours, with_cyvcf2(path)
    for name, frequency, missing in (
        ("rare", 1e-4, 0),
        ("1% missing", 1e-4, 0.01),
        ("MAF 0.3", 0.3, 0),
    ):
        write_bed(bed, 8, frequency, missing)
        ours = min(reading(8, bfile=(bed,)) for _ in range(3))
        costs[f".bed, {name}; bed-reader"] = (
            ours / 8,
            min(with_bed_reader(bed, 8) for _ in range(3)) / 8,
        )
    return costs


def write_study(prefix: Path) -> None:
    regions = (f"1\t{start - 1}\t{end}\tG{end}\n" for _, start, end in genes(GENES))
    Path(f"{prefix}.regions.bed").write_text("".join(regions))
    traits = (f"{iid}\t{int(random.random() < 0.2)}\n" for iid in IIDS)
    Path(f"{prefix}.traits.tsv").write_text("IID\tdisease\n" + "".join(traits))


def main() -> int:
    require("bcftools", "bgzip")
    with tempfile.TemporaryDirectory() as folder:
        prefix = Path(folder, "cohort")
        libraries = beside_libraries(prefix)
        vcf, bare = f"{prefix}.vcf.gz", f"{prefix}.bare.vcf.gz"
        write_study(prefix)
        measure(*scan(prefix, "--vcf", f"{prefix}.small.vcf.gz"))  # to compile
        write_vcf(vcf, GENES)
        os.link(vcf, bare)
        measure("bcftools", "index", "--threads", 2, vcf)
        unit = measure("bgzip", "-dc", vcf).cpu_seconds
        ratios, speed_ups, rows = [], [], []
        for name, path in {"indexed": vcf, "no index": bare}.items():
            ratios.append(reading(GENES, vcf=(path,)) / unit)
            one, two = (measure(*scan(prefix, "--vcf", path, "--threads", n)) for n in (1, 2))
            speed_ups.append(one.seconds / two.seconds)
            figures = ratios[-1] * unit, ratios[-1], one.seconds, two.seconds, speed_ups[-1]
            rows.append([name, *(f"{figure:.2f}" for figure in figures)])
    print_table(
        ["vcf.gz", "reading, CPU s", "÷ `bgzip -d`", "run, s", "with 2 threads", "speed-up"], rows
    )
    print_table(
        ["file; library", "CPU ms a gene", "the library's", "the library's ÷ ours"],
        [
            [k, f"{1e3 * a:.1f}", f"{1e3 * b:.1f}", f"{b / a:.1f}"]
            for k, (a, b) in libraries.items()
        ],
    )
    return report_targets(
        {
            "reading costs at most 4 times the CPU of `bgzip -d`": max(ratios) <= 4,
            "two threads are at least 1.7 times as fast as one": min(speed_ups) >= 1.7,
        }
    )


if __name__ == "__main__":
    sys.exit(main())
