"""Writes a simulated cohort's files, all of them or none: `spa-test simulate`.

Genotypes go to a BGZF-compressed VCF with its tabix index, or to a PLINK 1 fileset with ALT as the
first allele. Both are written here, block by block, since bed-reader needs the whole matrix at
once and cyvcf2 a Python object for each call.
"""

import logging
import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spa_cli.arrays import Bytes
from spa_cli.errors import counted
from spa_cli.io.atomic import drafts_of, writable_paths, writing
from spa_cli.io.gzip import BgzfWriter
from spa_cli.logs import progress_bar
from spa_cli.results.provenance import provenance_text
from spa_cli.simulation.cohort import ALT, REF, Block, CohortSettings, SimulatedCohort, variant_name

log = logging.getLogger(__name__)

_ENDINGS = {"vcf": ("vcf.gz", "vcf.gz.tbi"), "bed": ("bed", "bim", "fam")}
_BED_MAGIC = b"\x6c\x1b\x01"
_CLEARED_BITS = np.array([0b00, 0b01, 0b11], np.uint8)  # from 0b11, for 0, 1 and 2 copies
_WINDOW_BITS = 14
_FIRST_WINDOW_BIN = 4681  # every variant is one base long, so it lies in a bin of the last level
_VCF_PRESET = (2, 1, 2, 0, ord("#"), 0)  # format; columns of chrom, start and end; comment; skip

Windows = dict[int, tuple[int, int]]  # the virtual offsets at which a window's lines start and end


def write_cohort(settings: CohortSettings, file_format: str, prefix: str) -> None:
    named = writable_paths(prefix, [*_ENDINGS[file_format], "regions.bed", "traits.tsv", "json"])
    with drafts_of(named.values()) as drafts, writing(prefix):
        paths = {ending: drafts[path] for ending, path in named.items()}
        cohort = SimulatedCohort(settings)
        (_write_vcf if file_format == "vcf" else _write_plink)(cohort, paths)
        _write_regions(cohort, paths["regions.bed"])
        traits = pd.DataFrame({"IID": cohort.ids, **cohort.columns()})
        paths["traits.tsv"].write_text(traits.to_csv(sep="\t", float_format="%.6g", index=False))
        record = {"settings": asdict(settings), "causal_regions": list(_causal_regions(cohort))}
        paths["json"].write_text(provenance_text(record))
    people = counted(settings.n_samples, "person", "people")
    genes = f"{counted(settings.n_regions, 'region')} of {counted(settings.n_variants, 'variant')}"
    log.info(f"Wrote {people} and {genes} to {', '.join(named.values())}.")


def _blocks(cohort: SimulatedCohort) -> Iterator[Block]:
    with progress_bar(cohort.settings.n_regions * cohort.settings.n_variants, "variant") as bar:
        for region in cohort.regions():
            for block in cohort.blocks(region):
                yield block
                bar.update(len(block.positions))


def _write_regions(cohort: SimulatedCohort, path: Path) -> None:
    with path.open("w") as file:
        for region in cohort.regions():
            start, end = region.positions[0] - 1, region.positions[-1]
            file.write(f"{region.chrom}\t{start}\t{end}\t{region.name}\n")


def _causal_regions(cohort: SimulatedCohort) -> Iterator[dict[str, Any]]:
    named = zip(cohort.settings.scenario, cohort.planted, cohort.regions(), strict=False)
    for scenario, planted, region in named:
        causal_maf = {
            variant_name(region.chrom, position): float(f"{maf:.6g}")
            for position, maf in zip(region.positions, planted.causal_maf, strict=False)
        }
        if causal_maf:
            yield {"region": region.name, "scenario": scenario, "causal_variant_mafs": causal_maf}


def _write_vcf(cohort: SimulatedCohort, paths: Mapping[str, Path]) -> None:
    index: dict[str, Windows] = defaultdict(dict)
    with paths["vcf.gz"].open("wb") as file, BgzfWriter(file) as vcf:
        vcf.write(_vcf_header(cohort).encode())
        vcf.flush()
        for block in _blocks(cohort):
            for position, line in zip(block.positions, _vcf_lines(block), strict=True):
                windows, window = index[block.chrom], (position - 1) >> _WINDOW_BITS
                start = windows[window][0] if window in windows else vcf.tell()
                vcf.write(line)
                windows[window] = start, vcf.tell()
    with paths["vcf.gz.tbi"].open("wb") as file, BgzfWriter(file) as tbi:
        tbi.write(b"".join(_tabix(index)))


def _vcf_header(cohort: SimulatedCohort) -> str:
    chroms = dict.fromkeys(region.chrom for region in cohort.regions())
    columns = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
    lines = [
        "##fileformat=VCFv4.2",
        "##source=spa-test simulate",
        *(f"##contig=<ID={chrom}>" for chrom in chroms),
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
        "\t".join(columns + cohort.ids),
    ]
    return "\n".join(lines) + "\n"


def _vcf_lines(block: Block) -> Iterator[bytes]:
    counts = block.counts
    text = bytearray(b"\t0/0" * counts.shape[1] + b"\n")
    alleles = np.frombuffer(text, np.uint8)
    for position, (start, stop) in zip(block.positions, pairwise(counts.indptr), strict=True):
        people, copies = counts.indices[start:stop], counts.data[start:stop]
        minor = np.concatenate([4 * people + 3, 4 * people[copies == 2] + 1])
        alleles[minor] = ord("1")
        name = variant_name(block.chrom, position)
        yield f"{block.chrom}\t{position}\t{name}\t{REF}\t{ALT}\t.\tPASS\t.\tGT".encode() + text
        alleles[minor] = ord("0")


def _tabix(index: Mapping[str, Windows]) -> Iterator[bytes]:
    names = "".join(f"{chrom}\0" for chrom in index).encode()
    yield b"TBI\1" + struct.pack("<8i", len(index), *_VCF_PRESET, len(names)) + names
    for windows in index.values():
        yield struct.pack("<i", len(windows))
        linear: list[int] = []  # an empty window points at the next line
        for window, (start, stop) in windows.items():
            yield struct.pack("<IiQQ", _FIRST_WINDOW_BIN + window, 1, start, stop)
            linear += [start] * (window + 1 - len(linear))
        yield struct.pack(f"<i{len(linear)}Q", len(linear), *linear)


def _write_plink(cohort: SimulatedCohort, paths: Mapping[str, Path]) -> None:
    # PLINK codes controls and cases as 1 and 2.
    phenotypes = (cohort.people.trait + cohort.binary).tolist()
    with paths["fam"].open("w") as fam:
        for person, phenotype in zip(cohort.ids, phenotypes, strict=True):
            fam.write(f"{person}\t{person}\t0\t0\t0\t{phenotype:.6g}\n")
    with paths["bed"].open("wb") as bed, paths["bim"].open("w") as bim:
        bed.write(_BED_MAGIC)
        for block in _blocks(cohort):
            bed.write(_bed_rows(block).data)
            for position in block.positions:
                name = variant_name(block.chrom, position)
                bim.write(f"{block.chrom}\t{name}\t0\t{position}\t{ALT}\t{REF}\n")


def _bed_rows(block: Block) -> Bytes:
    """Four people to a byte, the first in the lowest bits, and zeros after the last."""
    calls, (n_variants, n_people) = block.counts.tocoo(), block.counts.shape
    packed = np.full((n_variants, -(-n_people // 4)), 0xFF, np.uint8)
    packed[:, -1] >>= 2 * (-n_people % 4)
    cleared = _CLEARED_BITS[calls.data] << (2 * (calls.col % 4)).astype(np.uint8)
    np.subtract.at(packed, (calls.row, calls.col // 4), cleared)
    return packed
