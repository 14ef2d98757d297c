"""Reads PLINK 2 filesets through pgenlib."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pgenlib

from spa_cli.arrays import Bytes, Ints
from spa_cli.errors import DataError, counted
from spa_cli.genotypes.calls import from_dense
from spa_cli.genotypes.fileset import Part
from spa_cli.genotypes.htslib import declared_info
from spa_cli.genotypes.model import MISSING, Calls, InfoField, ReadRequest
from spa_cli.genotypes.plink_part import TablePart
from spa_cli.genotypes.plink_people import PLINK2, fileset_paths, read_people
from spa_cli.genotypes.plink_variants import Allele, VariantTable, meta_lines


class PgenSource:
    def __init__(self, prefix: str) -> None:
        self.paths: Sequence[str] = fileset_paths(prefix, PLINK2)
        self.roster = read_people(self.paths[2])
        self._table = VariantTable(self.paths[1])
        n_people = len(self.roster.iids)
        with _open(self.paths[0], self._table, n_people) as reader, _faults(self.paths[0]):
            # A truncated file should stop the run now, whichever regions are asked for.
            reader.read(self._table.n_rows - 1, np.empty(n_people, np.int8))

    def info_descriptions(self) -> Mapping[str, InfoField]:
        return declared_info(meta_lines(self.paths[1]), self.paths[1])

    def load(self, request: ReadRequest, places: Ints) -> Part:
        return PgenPart(self.paths[0], self._table, places, request.info_keys)


class PgenPart(TablePart):
    def __init__(
        self, path: str, table: VariantTable, places: Ints, info_keys: Sequence[str]
    ) -> None:
        super().__init__(path, table, places, info_keys)
        self._idle: list[Any] = []  # a reader has state, so each query borrows one
        self._columns = np.argsort(places)[len(places) - self._n_people :]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_idle": []}

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()

    def _calls(self, alleles: Sequence[Allele]) -> Iterator[Calls]:
        try:
            reader = self._idle.pop()
        except IndexError:
            reader = _open(self._path, self._table, len(self._places))
        try:
            with _faults(self._path):
                for allele in alleles:
                    yield self._read(reader, allele)
        finally:
            self._idle.append(reader)

    def _read(self, reader: Any, allele: Allele) -> Calls:
        if reader.has_sparse(allele.row, allele.number):
            columns, counts = reader.read_sparse8(allele.row)
            if (columns[1:] <= columns[:-1]).any():  # a .pgen has no checksum
                raise RuntimeError("carriers out of order")
            people = self._places[columns]
            analysed = people >= 0
            return Calls(0, people[analysed], _codes(counts[analysed]))
        counts = np.empty(len(self._places), np.int8)
        reader.read(allele.row, counts, allele.number)
        return from_dense(_codes(counts[self._columns]))


def _codes(counts: Ints) -> Bytes:
    """pgenlib's missing call, -9, is 247 without its sign."""
    return np.minimum(counts.view(np.uint8), MISSING)


def _open(path: str | Path, table: VariantTable, n_people: int) -> Any:
    try:
        # Without the allele offsets, pgenlib crashes on a multiallelic variant.
        return pgenlib.PgenReader(
            os.fsencode(path), n_people, table.n_rows, allele_idx_offsets=table.allele_offsets()
        )
    except RuntimeError as error:
        raise DataError(
            f"{path}: it cannot be read as the genotypes of the "
            f"{counted(n_people, 'person', 'people')} in the .psam and the "
            f"{counted(table.n_rows, 'variant')} in the .pvar ({_cause(error)}). One of the three "
            "is truncated, edited or from another fileset: copy or make them again."
        ) from error


@contextmanager
def _faults(path: str | Path) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, IndexError) as error:
        raise DataError(
            f"{path}: it is truncated or corrupt ({_cause(error)}). Copy or make it again."
        ) from error


def _cause(error: Exception) -> str:
    text = error.args[0]
    words = (text.decode(errors="replace") if isinstance(text, bytes) else text).split()
    return "pgenlib: " + " ".join(words).rstrip(".")
