"""The lines of a text file, whatever its compression, encoding and line ends.

Every stage streams and none seeks, so a pipe reads like a file.
"""

import codecs
import io
import logging
import zlib
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from spa_cli.errors import DataError

log = logging.getLogger(__name__)

_CHUNK_BYTES = 1 << 20
_GZIP_START = b"\x1f\x8b"
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "an old Office document (.xls)",
    b"BZh91AY": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\x6c\x1b\x01": "a PLINK .bed file of genotypes",
    b"BCF\x02": "a BCF file of genotypes",
}
# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")


def read_lines(path: str) -> Iterator[tuple[int, str]]:
    """Each line without its end, numbered from 1. Blank lines are included."""
    return enumerate(chain.from_iterable(_line_batches(path)), start=1)


def _line_batches(path: str) -> Iterator[list[str]]:
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    unfinished: list[str] = []
    for text in _decoded(_content(path), path):
        if "\0" in text:
            raise DataError(f"{path} holds binary data, not text. Check that it is the right file.")
        # Files joined with `cat` have byte order marks in the middle too.
        *lines, rest = newlines.decode(text.replace("\ufeff", "")).split("\n")
        if lines:
            lines[0] = "".join([*unfinished, lines[0]])
            unfinished.clear()
            yield lines
        unfinished.append(rest)
    if last := "".join(unfinished) + newlines.decode("", final=True):
        yield [last.removesuffix("\n")]


def _content(path: str) -> Iterator[bytes]:
    chunks = _stored_bytes(path)
    head = next(chunks, b"")
    chunks = chain([head], chunks)
    return _inflated(chunks, path, bgzf=head[12:14] == b"BC") if head[:2] == _GZIP_START else chunks


def _stored_bytes(path: str) -> Iterator[bytes]:
    try:
        with Path(path).open("rb") as file:
            while chunk := file.read(_CHUNK_BYTES):
                yield chunk
    except FileNotFoundError:
        raise DataError(f"{path} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise DataError(f"{path} is a directory. Name a file in it.") from None
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from None


def _inflated(chunks: Iterator[bytes], path: str, bgzf: bool) -> Iterator[bytes]:
    """Unlike the gzip module, this notices a BGZF file that was cut between two blocks."""
    member, tail = zlib.decompressobj(wbits=31), b""
    try:
        for chunk in chunks:
            tail = (tail + chunk[-len(_BGZF_END) :])[-len(_BGZF_END) :]
            while chunk:
                if member.eof:
                    member = zlib.decompressobj(wbits=31)
                if inflated := member.decompress(chunk, _CHUNK_BYTES):
                    yield inflated
                chunk = member.unused_data if member.eof else member.unconsumed_tail
    except zlib.error:
        raise DataError(f"{path} is a damaged gzip file. Copy or compress it again.") from None
    if not member.eof or (bgzf and tail != _BGZF_END):
        raise DataError(f"{path} is truncated. Copy or compress it again.")


def _decoded(chunks: Iterator[bytes], path: str) -> Iterator[str]:
    head = b""
    while len(head) < 1024 and (chunk := next(chunks, None)) is not None:
        head += chunk
    for start, kind in _OTHER_FORMATS.items():
        if head.startswith(start):
            raise DataError(f"{path} is {kind}, not text. Give a text file, plain or gzipped.")
    chunks = chain([head], chunks)
    if encoding := _wide_encoding(head):
        return _decoded_as(encoding, chunks, path)
    return _decoded_narrow(chunks, path)


def _wide_encoding(head: bytes) -> str | None:
    for encoding in _WIDE_ENCODINGS:
        if head.startswith("\ufeff".encode(encoding)):
            return encoding
    if b"\0" not in head[:1024]:
        return None
    # Without a mark, the right reading is the one that gives mostly ASCII.
    for encoding in _WIDE_ENCODINGS:
        text = head[:1024].decode(encoding, errors="replace")
        if 2 * sum(" " <= letter <= "~" or letter in "\t\r\n" for letter in text) > len(text):
            return encoding
    return None


def _decoded_as(encoding: str, chunks: Iterator[bytes], path: str) -> Iterator[str]:
    try:
        yield from codecs.iterdecode(chunks, encoding)
    except UnicodeDecodeError:
        raise DataError(
            f"{path} begins as {encoding} text, but is truncated, damaged or mixes encodings. "
            "Save it again as UTF-8."
        ) from None


def _decoded_narrow(chunks: Iterator[bytes], path: str) -> Iterator[str]:
    """ASCII reads alike in UTF-8 and the code pages, so the choice waits for another byte."""
    for chunk in chunks:
        if chunk.isascii():
            yield chunk.decode("ascii")
        else:
            chunk += next(chunks, b"")
            yield from _decoded_as(_narrow_encoding(chunk, path), chain([chunk], chunks), path)


def _narrow_encoding(sample: bytes, path: str) -> str:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(
            sample + b"\n"[len(sample) // _CHUNK_BYTES :]
        )
    except UnicodeDecodeError:
        encoding = _code_page(sample, path)
        log.info("%s is not UTF-8; reading it as %s", path, encoding)
        return encoding
    return "utf-8"


def _code_page(sample: bytes, path: str) -> str:
    from charset_normalizer import from_bytes

    telling = b"\n".join([line for line in sample.splitlines() if not line.isascii()][:200])
    guess = None if b"\0" in sample else from_bytes(telling).best()
    if guess is None:
        raise DataError(f"{path} holds binary data, not text. Check that it is the right file.")
    return guess.encoding
