"""Reads PLINK 1 filesets. A1, the .bim's fifth column, is ALT."""

import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from spa_cli.arrays import Bytes, Ints
from spa_cli.compiled import kernel
from spa_cli.errors import DataError, counted
from spa_cli.genotypes.disk import opened
from spa_cli.genotypes.fileset import Part
from spa_cli.genotypes.model import MISSING, Calls, InfoField, ReadRequest
from spa_cli.genotypes.plink_part import TablePart
from spa_cli.genotypes.plink_people import PLINK1, fileset_paths, read_people
from spa_cli.genotypes.plink_variants import Allele, VariantTable
from spa_cli.genotypes.words import word_at

_MAGIC = b"\x6c\x1b\x01"
_CODES = (2, MISSING, 1, 0)  # for the bit pairs 00, 01, 10 and 11
_READ_BYTES = 1 << 20
_VARIANTS_SAMPLED = 200
_TOO_MANY_FOR_CHANCE = 30


class BedSource:
    def __init__(self, prefix: str) -> None:
        self.paths: Sequence[str] = fileset_paths(prefix, PLINK1)
        self.roster = read_people(self.paths[2])
        self._table = VariantTable(self.paths[1])
        _check_shape(self.paths, len(self.roster.iids), self._table.n_rows)
        _check_last_person(self.paths, len(self.roster.iids), self._table.n_rows)
        if self._table.allele_offsets() is not None:
            raise DataError(
                f"{self.paths[1]}: a variant has several ALT alleles, which a .bed cannot tell "
                "apart. Split such variants before making the fileset, or use --pfile."
            )

    def info_descriptions(self) -> Mapping[str, InfoField]:
        return {}

    def load(self, request: ReadRequest, places: Ints) -> Part:
        return BedPart(self.paths[0], self._table, places, request.info_keys)


class BedPart(TablePart):
    def close(self) -> None:
        """No file stays open between queries."""

    def _calls(self, alleles: Sequence[Allele]) -> Iterator[Calls]:
        width = _width(len(self._places))
        step = max(1, min(len(alleles), _READ_BYTES // width))
        packed = np.empty((step, width), np.uint8)
        people = np.empty(step * self._n_people, np.int32)
        codes = np.empty(len(people), np.uint8)
        with opened(self._path) as file:
            for start in range(0, len(alleles), step):
                rows = [allele.row for allele in alleles[start : start + step]]
                self._read(file.fileno(), rows, packed)
                bounds, baselines = _scan_rows(packed[: len(rows)], self._places, people, codes)
                for baseline, (first, end) in zip(
                    baselines.tolist(), pairwise(bounds.tolist()), strict=True
                ):
                    yield Calls(baseline, people[first:end].copy(), codes[first:end].copy())

    def _read(self, descriptor: int, rows: Sequence[int], packed: Bytes) -> None:
        """One system call for each run of neighbouring rows."""
        breaks = [at for at in range(1, len(rows)) if rows[at] != rows[at - 1] + 1]
        for first, end in pairwise([0, *breaks, len(rows)]):
            target = packed[first:end]
            offset = len(_MAGIC) + rows[first] * packed.shape[1]
            if os.preadv(descriptor, [target.data], offset) < target.size:
                raise DataError(f"{self._path}: it changed during the run. Run again.")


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
def _scan_rows(packed: Bytes, places: Ints, people: Ints, codes: Bytes) -> tuple[Ints, Ints]:
    """List who differs from each row's commoner homozygote, passing over 32 people at a time."""
    n_rows, width = packed.shape
    bounds = np.zeros(n_rows + 1, np.int64)
    baselines = np.zeros(n_rows, np.int64)
    count = 0
    for index in range(n_rows):
        row = packed[index]
        votes = 0
        for at in range(0, width, width // 32 + 1):
            votes += int(row[at] == 0) - int(row[at] == 0xFF)
        baseline, usual = (2, 0) if votes > 0 else (0, -1)
        at = 0
        while at < width:
            while at + 8 < width and word_at(row, at) == usual:
                at += 8
            for place in range(at, min(at + 8, width)):
                byte = row[place]
                if byte == usual & 0xFF:
                    continue
                for column in range(4 * place, min(4 * place + 4, len(places))):
                    code = _CODES[byte >> 2 * (column & 3) & 3]
                    if code != baseline and places[column] >= 0:
                        people[count] = places[column]
                        codes[count] = code
                        count += 1
            at += 8
        bounds[index + 1] = count
        baselines[index] = baseline
    return bounds, baselines
