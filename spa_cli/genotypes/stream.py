"""Reads a plain, gzip or BGZF file or pipe from front to back."""

import os
import sys
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import TypeVar

from spa_cli.genotypes import bgzf
from spa_cli.genotypes.bgzf import DamageError

Item = TypeVar("Item")
Result = TypeVar("Result")
Packet = bytes | list[tuple[int, bytes]]  # inflated already, or BGZF blocks for any thread

PIECE_BYTES = 1 << 21
_NO_END_MARKER = "it is truncated: the BGZF end marker is missing"


class Stream:
    """Yields packets, which `unpack` turns into the file's uncompressed bytes."""

    def __init__(self, path: str) -> None:
        self._owned = path != "-"
        self._file = Path(path).open("rb") if self._owned else sys.stdin.buffer  # noqa: SIM115
        self.bytes_read = 0
        self._sniffed = self._file.read(bgzf.HEADER_BYTES)
        self.is_bgzf = bgzf.is_block(self._sniffed)
        self.packets: Iterator[Packet]
        if self.is_bgzf:
            self.packets = self._bgzf_packets()
        elif self._sniffed.startswith(b"\x1f\x8b"):
            self.packets = self._gzip_packets()
        else:
            self.packets = iter(lambda: self._read(PIECE_BYTES), b"")

    def check_end(self) -> None:
        """Notice a truncated BGZF file without reading it. Not for a pipe."""
        size, descriptor = len(bgzf.END_MARKER), self._file.fileno()
        start = max(os.fstat(descriptor).st_size - size, 0)
        if self.is_bgzf and os.pread(descriptor, size, start) != bgzf.END_MARKER:
            raise DamageError(_NO_END_MARKER)

    def close(self) -> None:
        if self._owned:
            self._file.close()

    def _read(self, size: int) -> bytes:
        data, self._sniffed = self._sniffed or self._file.read(size), b""
        self.bytes_read += len(data)
        return data

    def _bgzf_packets(self) -> Iterator[Packet]:
        packet: list[tuple[int, bytes]] = []
        size = total = last_size = 0
        for offset, block in bgzf.blocks(self._read):
            packet.append((offset, block))
            last_size = bgzf.inflated_size(block)
            size += last_size
            if size > min(total, PIECE_BYTES):  # small at first, to read little but the header
                yield packet
                packet, size, total = [], 0, total + size
        if last_size:
            raise DamageError(_NO_END_MARKER)
        yield packet

    def _gzip_packets(self) -> Iterator[Packet]:
        member = zlib.decompressobj(31)
        data = b""
        while data := data or self._read(bgzf.MOST_BYTES):
            if member.eof:
                member = zlib.decompressobj(31)
            try:
                piece = member.decompress(data, PIECE_BYTES)
            except zlib.error as error:
                raise DamageError(f"it is corrupt before byte {self.bytes_read:,}") from error
            data = member.unused_data if member.eof else member.unconsumed_tail
            yield piece
        if not member.eof:
            raise DamageError("it is truncated: the gzip data stop short")


def unpack(packet: Packet) -> bytes:
    if isinstance(packet, bytes):
        return packet
    return b"".join([bgzf.inflate(offset, block) for offset, block in packet])


def map_ahead(
    function: Callable[[Item], Result], items: Iterable[Item], pool: Executor, ahead: int
) -> Iterator[Result]:
    """An ordered `map` in a pool that has at most `ahead` items in hand; inline if that is 1."""
    if ahead == 1:
        yield from map(function, items)
        return
    pending: deque[Future[Result]] = deque()
    for item in items:
        pending.append(pool.submit(function, item))
        if len(pending) > ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
