"""Writes a simulated cohort as a BGZF-compressed VCF, with its tabix index."""

import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from pathlib import Path

import numpy as np

from spa_cli.io.gzip import BgzfWriter
from spa_cli.simulation.cohort import ALT, REF, Block, Cohort, variant_name

SUFFIXES = (".vcf.gz", ".vcf.gz.tbi")
_WINDOW_BITS = 14
_FIRST_WINDOW_BIN = 4681  # every variant is one base long, so it lies in a bin of the last level
_VCF_PRESET = (2, 1, 2, 0, ord("#"), 0)  # format; columns of chrom, start and end; comment; skip

Windows = dict[int, tuple[int, int]]  # the virtual offsets at which a window's lines start and end


def write(cohort: Cohort, blocks: Iterable[Block], paths: Mapping[str, Path]) -> None:
    index: dict[str, Windows] = defaultdict(dict)
    with paths[".vcf.gz"].open("wb") as file, BgzfWriter(file) as vcf:
        vcf.write(_header(cohort).encode())
        vcf.flush()
        for block in blocks:
            for position, line in zip(block.positions, _lines(block, len(cohort.ids)), strict=True):
                windows, window = index[block.chrom], (position - 1) >> _WINDOW_BITS
                start = windows[window][0] if window in windows else vcf.tell()
                vcf.write(line)
                windows[window] = start, vcf.tell()
    with paths[".vcf.gz.tbi"].open("wb") as file, BgzfWriter(file) as tbi:
        tbi.write(b"".join(_tabix(index)))


def _header(cohort: Cohort) -> str:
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


def _lines(block: Block, n_people: int) -> Iterator[bytes]:
    text = bytearray(b"\t0/0" * n_people + b"\n")
    alleles = np.frombuffer(text, np.uint8)
    calls = block.calls
    for position, (start, stop) in zip(block.positions, pairwise(calls.starts), strict=True):
        people, copies = calls.people[start:stop], calls.copies[start:stop]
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
