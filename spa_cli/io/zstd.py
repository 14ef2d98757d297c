"""Reads Zstandard, in which PLINK 2 saves its .pvar.zst files."""

import sys
from collections.abc import Iterable, Iterator

from spa_cli.io.gzip import DamageError, TruncatedError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_PIECE_BYTES = 1 << 20


def unzstd(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """The content of one frame or several, a megabyte at most at a time."""
    frame = zstd.ZstdDecompressor()
    for chunk in chunks:
        while chunk or not (frame.eof or frame.needs_input):
            if frame.eof:
                frame = zstd.ZstdDecompressor()
            try:
                piece = frame.decompress(chunk, _PIECE_BYTES)
            except zstd.ZstdError as error:
                raise DamageError(str(error)) from error
            chunk = frame.unused_data if frame.eof else b""
            if piece:
                yield piece
    if not frame.eof:
        raise TruncatedError("it is truncated: the zstd data stop short")
