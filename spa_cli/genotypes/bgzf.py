"""Reads BGZF a block at a time."""

from collections.abc import Callable, Iterator

from spa_cli.io import gzip
from spa_cli.io.gzip import (  # noqa: F401
    END_MARKER,
    HEADER_BYTES,
    MOST_BYTES,
    DamageError,
    find_block,
    is_block,
)


def blocks(read: Callable[[int], bytes], offset: int = 0) -> Iterator[tuple[int, bytes]]:
    return (block[:2] for block in gzip.blocks(iter(lambda: read(MOST_BYTES), b""), offset))


def inflated_size(block: bytes) -> int:
    return int.from_bytes(block[-4:], "little")


def inflate(offset: int, block: bytes) -> bytes:
    return gzip.inflate([gzip.Block(offset, block, inflated_size(block))])
