"""Reads PLINK 1 filesets. A1, the .bim's fifth column, is ALT.

A .bed has two bits a person. bed-reader would widen each to a byte, from which the carriers would
have to be picked. The scan here lists them directly, and for a rare variant passes over 32 people
at a time.
"""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from spa_cli.arrays import Ints
from spa_cli.compiled import kernel
from spa_cli.errors import DataError, counted
from spa_cli.genotypes.block import CallMatrix
from spa_cli.genotypes.calls import BLOCK_ENTRIES, RecordError
from spa_cli.genotypes.disk import Scratch, opened, read_again, read_at
from spa_cli.genotypes.model import MISSING, ReadRequest
from spa_cli.genotypes.plink.people import PLINK1, fileset_paths, read_people
from spa_cli.genotypes.plink.variants import TableReader, VariantTable
from spa_cli.genotypes.simd import count_ones, lowest_one, word_at

_MAGIC = b"\x6c\x1b\x01"
_CODES = 2 | MISSING << 2 | 1 << 4 | 0 << 6  # two bits each, for the pairs 00, 01, 10 and 11
_MANY_BITS = 8  # that differ in a word, so that going through all its people is quicker
_VARIANTS_SAMPLED = 200
_TOO_MANY_FOR_CHANCE = 30


class BedSource:
    meta = b""

    def __init__(self, prefix: str, scratch: Scratch) -> None:
        self.paths: Sequence[str] = fileset_paths(prefix, PLINK1)
        self.samples = read_people(self.paths[2])
        self._table = VariantTable(self.paths[1], scratch.sites)
        _check_shape(self.paths, len(self.samples.iids), self._table.n_rows)
        _check_last_person(self.paths, len(self.samples.iids), self._table.n_rows)

    def load(self, request: ReadRequest, indices: Ints) -> TableReader:
        decode = partial(_decode, Path(self.paths[0]).absolute(), self._table, indices)
        return TableReader(self._table, request.info_keys, decode)


def _decode(path: Path, table: VariantTable, indices: Ints, keys: Ints, calls: CallMatrix) -> int:
    if (faulty := table.are_multiallelic(keys[:, 0]))[0]:
        raise RecordError(
            f"{table.name}: variant {keys[0, 0] + 1:,} has several ALT alleles, which a .bed "
            "cannot tell apart. Split such variants before making the fileset, or use --pfile."
        )
    width = _width(len(indices))
    offsets = len(_MAGIC) + keys[: faulty.argmax() or None, 0] * width
    with opened(path) as file:
        while not (done := _scan_rows(file.fileno(), offsets, width, indices, calls)):
            read_again(file, np.empty(width, np.uint8), offsets[0])
    return done


def _width(n_people: int) -> int:
    return (n_people + 3) // 4


def _check_shape(paths: Sequence[str], n_people: int, n_variants: int) -> None:
    from bed_reader import open_bed

    bed, bim, fam = paths
    with opened(bed) as file:
        magic, size = file.read(len(_MAGIC)), file.seek(0, os.SEEK_END)
    if magic != _MAGIC:
        raise DataError(
            f"{bed}: it is not a PLINK 1 genotype file in variant-major order. "
            "Make the fileset with `plink --make-bed`; a BED of regions goes to --regions."
        )
    try:
        # Given the counts, bed-reader leaves the .bim and .fam alone: it rejects some valid ones.
        with open_bed(Path(bed), n_people, n_variants, num_threads=1) as reader:
            reader.read(np.s_[-1, -1], dtype="int8")
    except ValueError as error:
        raise DataError(
            f"{bed}: it has {size:,} bytes, but the {counted(n_people, 'person', 'people')} of "
            f"{fam} and the {counted(n_variants, 'variant')} of {bim} need "
            f"{len(_MAGIC) + _width(n_people) * n_variants:,}. One of the three is truncated, "
            "edited or from another fileset: copy or make them again."
        ) from error


def _check_last_person(paths: Sequence[str], n_people: int, n_variants: int) -> None:
    """Notice a .fam that lost or gained a line or so, which need not change the .bed's size.

    A variant's last byte is padded with zeros, which as a call would be homozygous for A1.
    """
    bed, _, fam = paths
    width, used_bits = _width(n_people), 2 * ((n_people - 1) % 4 + 1)
    rows = np.unique(np.linspace(1, n_variants, _VARIANTS_SAMPLED).astype(int)).tolist()
    with opened(bed) as file:
        ends = [os.pread(file.fileno(), 2, len(_MAGIC) + row * width - 2) for row in rows]
    advice = "Restore the .fam, and leave people out with --keep or --remove."
    if any(last >> used_bits for _, last in ends):
        raise DataError(
            f"{fam}: {bed} has calls beyond its {counted(n_people, 'person', 'people')}, so it "
            f"seems to have lost a line, which would shift the genotypes. {advice} If it is "
            "intact, `plink --make-bed` will clear the stray bits."
        )
    mostly_a2 = sum(before == 0xFF for before, _ in ends)
    only_padding = not any(last >> used_bits - 2 for _, last in ends)
    if width > 1 and used_bits > 2 and only_padding and mostly_a2 >= _TOO_MANY_FOR_CHANCE:
        raise DataError(
            f"{fam}: {bed} has no calls for its last person, so it seems to have gained a line, "
            f"which would shift the genotypes. {advice}"
        )


@kernel
def _scan_rows(descriptor: int, offsets: Ints, width: int, indices: Ints, calls: CallMatrix) -> int:
    """List who differs from each row's commoner homozygote. Stops at a row that cannot be read."""
    baselines, starts, people, codes = calls
    n_words = (width + 7) // 8
    row = np.zeros(8 * n_words, np.uint8)  # one at a time, so that it stays in the fastest cache
    count = 0
    for site in range(len(offsets)):
        if count > BLOCK_ENTRIES or not read_at(descriptor, row[:width], offsets[site]):
            return site
        votes = 0
        for at in range(0, width, width // 32 + 1):
            votes += int(row[at] == 0) - int(row[at] == 0xFF)
        baseline, usual = (2, 0) if votes > 0 else (0, -1)
        baselines[site] = baseline
        for first in range(0, n_words, 64):
            # Unusual words are marked first, as a branch on each would often be mispredicted.
            marks = 0
            for step in range(min(64, n_words - first)):
                marks |= int(word_at(row, 8 * (first + step)) != usual) << step
            while marks:
                step = lowest_one(marks)
                marks &= -2 << step
                word = word_at(row, 8 * (first + step))
                unusual = word ^ usual
                start = np.uint64(32 * (first + step))
                if count_ones(unusual) >= _MANY_BITS and start + 32 <= len(indices):
                    for slot in range(32):
                        index = indices[start + np.uint64(slot)]
                        code = _CODES >> 2 * (word >> 2 * slot & 3) & 3
                        people[np.uint64(count)], codes[np.uint64(count)] = index, code
                        count += (index >= 0) & (code != baseline)
                    continue
                while unusual:
                    shift = lowest_one(unusual) & ~1
                    unusual &= -4 << shift
                    column = start + np.uint64(shift >> 1)
                    index = indices[column] if column < len(indices) else -1
                    people[np.uint64(count)] = index
                    codes[np.uint64(count)] = _CODES >> 2 * (word >> shift & 3) & 3
                    count += index >= 0
        starts[site + 1] = count
    return len(offsets)
