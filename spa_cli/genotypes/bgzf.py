"""BGZF: gzip cut into blocks of at most 64 KiB, each of which can be inflated alone."""

import struct
import zlib
from collections.abc import Callable, Iterator
from typing import BinaryIO

END_MARKER = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
HEADER_BYTES = 18
MOST_BYTES = 1 << 16
_PAYLOAD_BYTES = 0xFF00  # leaves room for data that deflate makes longer


class DamageError(Exception):
    """Compressed data that cannot be trusted. The message is the cause, without the file."""


def is_block(data: bytes, at: int = 0) -> bool:
    return data.startswith(END_MARKER[:4], at) and data.startswith(END_MARKER[10:16], at + 10)


def find_block(data: bytes) -> int:
    """Where the first block starts, in bytes from anywhere in a file; -1 if none does."""
    at = data.find(END_MARKER[:4])
    while at >= 0 and not is_block(data, at):
        at = data.find(END_MARKER[:4], at + 1)
    return at


def blocks(read: Callable[[int], bytes], offset: int = 0) -> Iterator[tuple[int, bytes]]:
    """Each compressed block with its offset, from a `read` that stands at `offset`."""
    data, at = b"", 0
    while True:
        size = HEADER_BYTES
        if len(data) - at >= HEADER_BYTES:
            size = data[at + 16] + (data[at + 17] << 8) + 1
            if not is_block(data, at) or size < len(END_MARKER):
                raise DamageError(f"no compressed block starts at byte {offset:,}")
        if len(data) - at >= size:
            yield offset, data[at : at + size]
            at += size
            offset += size
        elif more := read(MOST_BYTES):
            data, at = data[at:] + more, 0
        elif at < len(data):
            raise DamageError(f"it is truncated inside the compressed block at byte {offset:,}")
        else:
            return


def inflated_size(block: bytes) -> int:
    return int.from_bytes(block[-4:], "little")


def inflate(offset: int, block: bytes) -> bytes:
    """The block's data, checked against its CRC and length."""
    try:
        return zlib.decompress(block, 31, min(inflated_size(block), MOST_BYTES) + 1)
    except zlib.error as error:
        raise DamageError(f"the compressed block at byte {offset:,} is corrupt") from error


class BgzfWriter:
    """Writes what `bgzip` would. As a context manager it ends the stream, but not after a fault."""

    def __init__(self, file: BinaryIO, level: int = 6) -> None:
        self._file = file
        self._level = level
        self._pending = bytearray()
        self._written = 0

    def __enter__(self) -> "BgzfWriter":
        return self

    def __exit__(self, fault: type[BaseException] | None, *_: object) -> None:
        if fault is None:
            self.flush()
            self._file.write(END_MARKER)

    def write(self, data: bytes) -> None:
        self._pending += data
        while len(self._pending) >= _PAYLOAD_BYTES:
            self._write_block()

    def flush(self) -> None:
        """End the current block."""
        if self._pending:
            self._write_block()

    def tell(self) -> int:
        """The virtual offset, as an index stores it."""
        return self._written << 16 | len(self._pending)

    def _write_block(self) -> None:
        payload = self._pending[:_PAYLOAD_BYTES]
        del self._pending[:_PAYLOAD_BYTES]
        deflated = zlib.compress(payload, self._level, wbits=-15)
        size = HEADER_BYTES + len(deflated) + 8
        trailer = struct.pack("<II", zlib.crc32(payload), len(payload))
        self._file.write(END_MARKER[:16] + struct.pack("<H", size - 1) + deflated + trailer)
        self._written += size
