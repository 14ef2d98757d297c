"""Keeps the variants of a stream in unlinked temporary files, to give them random access."""

import marshal
import os
import tempfile
from array import array
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from spa_cli.errors import DataError
from spa_cli.genotypes.calls import from_dense, to_dense
from spa_cli.genotypes.fileset import Intervals
from spa_cli.genotypes.model import Calls, Site, SiteFilter, Variant
from spa_cli.genotypes.positions import PositionIndex

_DENSE = 1  # stands where a sparse entry has its baseline, which is 0 or 2
_SPARSE_BYTES_A_PERSON = 5
_READ_BYTES = 1 << 20
_ROWS_A_STEP = 1024


class Entry(NamedTuple):
    """A variant as the spool stores it."""

    contig: str
    pos: int
    site: bytes
    calls: bytes


def pack(contig: str, variant: Variant, n_people: int) -> Entry:
    """A rare variant lists its carriers; a common one takes half a byte a person."""
    site, calls = variant
    if 2 * _SPARSE_BYTES_A_PERSON * len(calls.people) <= n_people:
        packed = calls.people.tobytes() + calls.codes.tobytes() + bytes([calls.baseline])
    else:
        codes = to_dense(calls, n_people + n_people % 2)
        packed = (codes[::2] | codes[1::2] << 4).tobytes() + bytes([_DENSE])
    fields: tuple[Any, ...] = tuple(site)
    return Entry(contig, site.pos, marshal.dumps(fields), packed)


def _unpack_calls(packed: bytes, n_people: int) -> Calls:
    if packed[-1] == _DENSE:
        pairs = np.frombuffer(packed, np.uint8, len(packed) - 1)
        return from_dense(np.column_stack((pairs & 15, pairs >> 4)).ravel()[:n_people])
    count = len(packed) // _SPARSE_BYTES_A_PERSON
    writable = bytearray(packed)  # a read-only array would make the kernels compile again
    people = np.frombuffer(writable, np.int32, count)
    return Calls(packed[-1], people, np.frombuffer(writable, np.uint8, count, 4 * count))


class Spool:
    """Filled by one thread with `add` and `finish`, and then read by any number."""

    portable = False

    def __init__(self, n_people: int) -> None:
        self.placeholders = 0
        self._n_people = n_people
        self._contigs: dict[str, None] = {}
        self._index = PositionIndex()
        self._sites = _Heap()
        self._calls = _Heap()

    def add(self, entries: Sequence[Entry], contigs: Collection[str]) -> None:
        """`contigs` are those of all the records that were read, wanted or not."""
        self._contigs.update(dict.fromkeys(contigs))
        row = len(self._sites)
        for contig, group in groupby(entries, lambda entry: entry.contig):
            positions = np.array([entry.pos for entry in group])
            self._index.add(contig, positions, np.arange(row, row + len(positions)))
            row += len(positions)
        self._sites.extend([entry.site for entry in entries])
        self._calls.extend([entry.calls for entry in entries])

    def finish(self) -> None:
        for contig in self._contigs:
            self._index.add(contig, np.empty(0, int), np.empty(0, int))
        self._index.finish()

    @property
    def contigs(self) -> Collection[str]:
        return self._contigs

    def sites(self, contig: str, intervals: Intervals) -> Iterator[Site]:
        for step in self._steps(contig, intervals):
            yield from step.values()

    def variants(self, contig: str, intervals: Intervals, wanted: SiteFilter) -> Iterator[Variant]:
        for step in self._steps(contig, intervals):
            rows = [row for row, site in step.items() if wanted(site)]
            for row, packed in zip(rows, self._calls.read(rows), strict=True):
                yield Variant(step[row], _unpack_calls(packed, self._n_people))

    def size(self, contig: str, intervals: Intervals) -> float:
        return self._index.count(contig, intervals)

    def close(self) -> None:
        self._sites.close()
        self._calls.close()

    def _steps(self, contig: str, intervals: Intervals) -> Iterator[dict[int, Site]]:
        found = self._index.rows(contig, intervals)
        for start in range(0, len(found), _ROWS_A_STEP):
            rows = found[start : start + _ROWS_A_STEP].tolist()
            sites = (Site(*marshal.loads(packed)) for packed in self._sites.read(rows))
            yield dict(zip(rows, sites, strict=True))


class _Heap:
    """Numbered byte strings in a temporary file."""

    def __init__(self) -> None:
        with _temporary_space():
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._offsets = array("q", [0])

    def __len__(self) -> int:
        return len(self._offsets) - 1

    def extend(self, items: Sequence[bytes]) -> None:
        unwritten = memoryview(b"".join(items))
        with _temporary_space():
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
        for item in items:
            self._offsets.append(self._offsets[-1] + len(item))

    def read(self, rows: Sequence[int]) -> Iterator[bytes]:
        """The items at rising rows, with one system call for each run of neighbours."""
        offsets = self._offsets
        data, base = b"", 0
        for at, row in enumerate(rows):
            if offsets[row + 1] > base + len(data):
                base = offsets[row]
                while at + 1 < len(rows) and offsets[rows[at + 1] + 1] - base <= _READ_BYTES:
                    at += 1
                with _temporary_space():
                    data = os.pread(self._file.fileno(), offsets[rows[at] + 1] - base, base)
            yield data[offsets[row] - base : offsets[row + 1] - base]

    def close(self) -> None:
        self._file.close()


@contextmanager
def _temporary_space() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(
            f"{tempfile.tempdir or 'TMPDIR'}: cannot keep a temporary copy of the genotypes "
            f"({error.strerror}). Set TMPDIR to a folder with more room, or compress and index "
            "the file (bgzip, tabix) so that it needs no copy."
        ) from error
