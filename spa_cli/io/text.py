"""The lines of a text file, whatever its compression, encoding and line ends.

Every stage streams and none seeks, so a pipe reads like a file. The path - is standard input.
"""

import codecs
import io
import logging
import re
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from itertools import chain
from pathlib import Path

from spa_cli.errors import DataError, counted
from spa_cli.io.gzip import GZIP_MAGIC, DamageError, TruncatedError, gunzip
from spa_cli.io.zstd import unzstd

log = logging.getLogger(__name__)

MOST_LINE_CHARACTERS = 100_000_000  # a set of a million variants takes a quarter of this
_CHUNK_BYTES = 1 << 20
_ZSTD_STARTS = (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")  # pzstd begins with a frame to skip
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "an old Office document (.xls)",
    b"BZh91AY": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x6c\x1b\x01": "a PLINK .bed file of genotypes",
    b"BCF\x02": "a BCF file of genotypes",
}
# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_CONTROL_BYTE = re.compile(rb"[\x01-\x08\x0e-\x19]")
_LATIN_PAGES = ["cp1250", "cp1252", "cp1254", "cp1257", "cp850", "mac_roman"]
_OTHER_PAGES = [
    *(f"cp{number}" for number in (1251, 1253, 1255, 1256, 874, 932, 950)),
    *("gb18030", "euc_jp", "koi8_r"),
]
_NOT_HANGUL = re.compile("[\u3040-\u30ff\u3131-\u318e\u4e00-\u9fff\uf900-\ufaff\ufffd]")


def read_lines(path: str) -> Iterator[tuple[int, str]]:
    """Each line without its end, numbered from 1. Blank lines are included."""
    return enumerate(chain.from_iterable(_line_batches(path)), start=1)


def _line_batches(path: str) -> Iterator[list[str]]:
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    unfinished: list[str] = []
    number, length = 1, 0  # of the unfinished line
    for text in _decoded(read_bytes(path), path):
        if "\0" in text:
            raise _not_text(path)
        # Files joined with `cat` have byte order marks in the middle too.
        *lines, rest = newlines.decode(text.replace("\ufeff", "")).split("\n")
        length += len(lines[0] if lines else rest)
        if length > MOST_LINE_CHARACTERS:
            raise DataError(
                f"{path}, line {number}: the line is longer than the limit of "
                f"{MOST_LINE_CHARACTERS:,} characters. Check that it is the right file, and that "
                "its line ends were kept."
            )
        if lines:
            lines[0] = "".join([*unfinished, lines[0]])
            unfinished.clear()
            number, length = number + len(lines), len(rest)
            yield lines
        unfinished.append(rest)
    if last := "".join(unfinished) + newlines.decode("", final=True):
        yield [last.removesuffix("\n")]


def read_bytes(path: str) -> Iterator[bytes]:
    """The content of a plain, gzip or zstd file, a megabyte at most at a time."""
    chunks = _stored_bytes(path)
    head = next(chunks, b"")
    chunks = chain([head], chunks)
    is_zstd = head.startswith(_ZSTD_STARTS)
    if is_zstd or head.startswith(GZIP_MAGIC):
        chunks = unzstd(chunks) if is_zstd else gunzip(chunks)
    try:
        yield from chunks
    except DamageError as error:
        damaged = f"a damaged {'zstd' if is_zstd else 'gzip'} file"
        cause = "truncated" if isinstance(error, TruncatedError) else damaged
        raise DataError(f"{path} is {cause}. Copy or compress it again.") from None


def _stored_bytes(path: str) -> Iterator[bytes]:
    try:
        with nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb") as file:
            while chunk := file.read(_CHUNK_BYTES):
                yield chunk
    except FileNotFoundError:
        raise DataError(f"{path} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise DataError(f"{path} is a directory. Name a file in it.") from None
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from None


def _decoded(chunks: Iterator[bytes], path: str) -> Iterator[str]:
    head = b""
    while len(head) < 1024 and (chunk := next(chunks, None)) is not None:
        head += chunk
    for start, kind in _OTHER_FORMATS.items():
        if head.startswith(start):
            raise DataError(f"{path} is {kind}, not text. Give a text file: plain, gzip or zstd.")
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
            continue
        sample = chunk + next(chunks, b"")
        if _is_mostly_utf8(sample):
            yield from _decoded_utf8(chain([sample], chunks), path)
        else:
            yield from _decoded_as(_code_page(sample, path), chain([sample], chunks), path)


def _is_mostly_utf8(sample: bytes) -> bool:
    text = sample.decode("utf-8", "surrogateescape")
    not_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return 2 * len(_STRAY_BYTE.findall(text)) <= not_ascii


def _decoded_utf8(chunks: Iterator[bytes], path: str) -> Iterator[str]:
    """A word pasted in from a Windows file must not garble the rest."""
    strays = 0
    for text in codecs.iterdecode(chunks, "utf-8", "surrogateescape"):
        if not text.isascii():
            text, count = _STRAY_BYTE.subn(_as_western, text)
            strays += count
        yield text
    if strays:
        log.info("%s is UTF-8 but for %s, read as cp1252", path, counted(strays, "byte"))


def _as_western(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _code_page(sample: bytes, path: str) -> str:
    from charset_normalizer import from_bytes

    if b"\0" in sample or 50 * len(_CONTROL_BYTE.findall(sample)) > len(sample):
        raise _not_text(path)
    # Only words with other letters than ASCII's say anything about the code page.
    words = [word for word in re.split(rb"[\s,;]+", sample) if not word.isascii()]
    telling = b" ".join(list(dict.fromkeys(words))[:500])
    if _reads_as_western(telling):
        encoding = "cp1252"
    elif guess := from_bytes(telling, cp_isolation=_possible_pages(telling)).best():
        encoding = guess.encoding
    else:
        encoding = "latin-1"  # keeps different bytes apart, which is all that a label needs
    log.info("%s is not UTF-8; reading it as %s", path, encoding)
    return encoding


def _reads_as_western(words: bytes) -> bool:
    """On a few accented words charset-normalizer is often wrong, so the usual page goes first."""
    return not re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{3}", words)


def _possible_pages(words: bytes) -> list[str]:
    """A few words fit many pages: Chinese passes for Korean, and Russian for accented Latin."""
    pages = list(_OTHER_PAGES)
    if re.search(rb"[A-Za-z]", words):
        pages += _LATIN_PAGES
    if not _NOT_HANGUL.search(words.decode("cp949", "replace")):
        pages.append("cp949")
    return pages


def _not_text(path: str) -> DataError:
    return DataError(f"{path} holds binary data, not text. Check that it is the right file.")
