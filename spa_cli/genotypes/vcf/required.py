"""Refuses a call filter whose field no record of the file has: it would remove nothing."""

import re
from collections.abc import Iterator
from contextlib import suppress

from spa_cli.arrays import Bytes
from spa_cli.errors import DataError
from spa_cli.genotypes.calls import RecordError
from spa_cli.genotypes.vcf.records import Decoder
from spa_cli.settings import FilterSettings, flag

Buffers = Iterator[tuple[Bytes, int]]  # padded data, and the length of its whole records
_SOURCES = {"min_dp": ("DP", "AD", "LAD"), "min_gq": ("GQ",), "min_ab": ("AD", "LAD")}
_DECLARED = re.compile(rb"^##FORMAT=<(?:.*?,)??ID=(\w+)[,>]", re.MULTILINE)


class RequiredFields:
    """True while a filter's field is yet to be seen, which is seldom past the first record."""

    def __init__(self, filters: FilterSettings, decoder: Decoder, meta: bytes, path: str) -> None:
        self._sought = {name: keys for name, keys in _SOURCES.items() if getattr(filters, name)}
        self._declared = {key.decode() for key in _DECLARED.findall(meta)}
        self._decoder = decoder
        self._path = path
        self._has_records = False

    def __bool__(self) -> bool:
        return bool(self._sought)

    def watch(self, buffers: Buffers) -> Buffers:
        """Passes the whole file on. It gives up early on a field that the header lacks too."""
        for buffer in buffers:
            if self._sought:
                with suppress(RecordError):  # whoever reads the record will say where it is
                    self._look(*buffer)
                self._refuse(self._declared, "neither its header nor its first records have")
            yield buffer
        self._refuse(set(), "none of its records has")

    def find(self, buffers: Buffers) -> None:
        """Reads no further than it must."""
        for _ in self.watch(buffers):
            if not self._sought:
                return

    def _look(self, buffer: Bytes, size: int) -> None:
        seen: set[str] = set()
        for data, table in self._decoder.records(buffer, size)[0].values():
            seen.update(*(self._decoder.format_keys(data, record) for record in table))
        self._sought = {name: keys for name, keys in self._sought.items() if seen.isdisjoint(keys)}
        self._has_records |= bool(seen)

    def _refuse(self, still_possible: set[str], lack: str) -> None:
        for name, keys in self._sought.items():
            if self._has_records and still_possible.isdisjoint(keys):
                raise DataError(
                    f"{self._path}: {flag(name)} needs FORMAT/{' or '.join(keys)}, but {lack} it. "
                    "Drop the option, or give the file from before the field was removed."
                )
