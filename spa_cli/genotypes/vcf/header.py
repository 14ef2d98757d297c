"""Reads the header of a VCF or BCF from the front of a stream."""

import codecs
import re
from collections.abc import Iterator
from typing import NamedTuple

from spa_cli.errors import DataError
from spa_cli.io.gzip import DamageError

BCF_MAGIC = b"BCF\x02\x02"
_LONGEST_HEADER_BYTES = 1 << 27
_BCF_PREAMBLE_BYTES = len(BCF_MAGIC) + 4
_BYTES_TO_JUDGE_BY = 20  # a BGEN's mark ends there
_COLUMNS = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
_FIRST_OTHER_LINE = re.compile(rb"^(?!##)[ \t\r]*\S.*\n", re.MULTILINE)
_OTHER_FORMATS = {
    b"\x6c\x1b": "a PLINK genotype file. Give it with --bfile (.bed) or --pfile (.pgen)",
    b"BZh": "compressed with bzip2. Pipe `bzcat FILE` into `--vcf -`",
    b"\xfd7zXZ": "compressed with xz. Pipe `xzcat FILE` into `--vcf -`",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Pipe `zstdcat FILE` into `--vcf -`",
    b"PK\x03\x04": "a zip archive. Unpack it first",
    b"\x1f\x8b": "compressed twice. Run `gunzip` on it once",
    b"BCF": "a BCF older than version 2.2. Convert it with the program that wrote it",
    codecs.BOM_UTF16_LE: "UTF-16 text. Save it as UTF-8",
    codecs.BOM_UTF16_BE: "UTF-16 text. Save it as UTF-8",
}


class Header(NamedTuple):
    is_bcf: bool
    meta: bytes  # the lines that start with ##
    iids: list[str]
    n_lines: int  # 0 for a BCF, whose messages count records
    n_bytes: int


def read_header(pieces: Iterator[memoryview], path: str) -> tuple[Header, bytes]:
    """The header, and the bytes that were read beyond it."""
    data = _at_least(bytearray(), pieces, _BYTES_TO_JUDGE_BY)
    is_bcf = data.startswith(BCF_MAGIC)
    if is_bcf:
        start = _BCF_PREAMBLE_BYTES
        end = start + int.from_bytes(data[len(BCF_MAGIC) : start], "little")
        data = _at_least(data, pieces, end)
        if len(data) < end:
            raise DamageError("it is truncated inside its header")
        text = data[start:end].rstrip(b"\0")
    else:
        _check_is_vcf(data, path)
        start = len(codecs.BOM_UTF8) if data.startswith(codecs.BOM_UTF8) else 0
        data, end = _through_column_names(data[start:], pieces)
        text = data[:end]
    meta, _, names = bytes(text).rstrip().rpartition(b"\n")
    n_lines, n_bytes = (0, end) if is_bcf else (text.count(b"\n"), start + end)
    return Header(is_bcf, meta, _people(names, path), n_lines, n_bytes), bytes(data[end:])


def as_utf8(text: bytes) -> bytes:
    """A line that is not UTF-8 is taken for Latin-1, as Windows extends it."""
    lines = text.split(b"\n")
    for number, line in enumerate(lines):
        try:
            line.decode()
        except UnicodeDecodeError:
            lines[number] = line.decode("cp1252", errors="replace").encode()
    return b"\n".join(lines)


def _at_least(data: bytearray, pieces: Iterator[memoryview], size: int) -> bytearray:
    if size > _LONGEST_HEADER_BYTES:
        raise DamageError(f"its header is over {_LONGEST_HEADER_BYTES >> 20} MiB long")
    while len(data) < size and (piece := next(pieces, None)) is not None:
        data += piece
    return data


def _through_column_names(data: bytearray, pieces: Iterator[memoryview]) -> tuple[bytearray, int]:
    searched = size = 0
    while size < len(data):
        whole, size = max(data.rfind(b"\n", size) + 1, searched), len(data)
        if found := _FIRST_OTHER_LINE.search(data, searched, whole):
            return data, found.end()
        data, searched = _at_least(data, pieces, size + 1), whole
    return data, size


def _check_is_vcf(data: bytearray, path: str) -> None:
    if not data:
        raise DataError(f"{path}: it is empty. Check the step that made it.")
    for magic, advice in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise DataError(f"{path}: it is {advice}.")
    if data[16:20] == b"bgen" and b"\0" in data[:16]:
        raise DataError(f"{path}: it is a BGEN file. Give it with --bgen.")
    if data.removeprefix(codecs.BOM_UTF8).lstrip()[:1] not in b"#":
        raise DataError(
            f"{path}: it is not a VCF or BCF, or has lost its header: it should start with "
            "##fileformat=VCF. Check the path."
        )


def _people(line: bytes, path: str) -> list[str]:
    names = as_utf8(line).decode().split("\t")
    fixed, iids = names[: len(_COLUMNS)], names[len(_COLUMNS) :]
    if fixed not in (_COLUMNS, _COLUMNS[:-1]):
        raise DataError(
            f"{path}: its header does not end with the line '{' '.join(_COLUMNS)} ...', with tabs "
            "between the columns. Mend the header, or copy the file again if it was cut."
        )
    if not iids:
        raise DataError(f"{path}: it lists sites but has no genotypes. Give a file with people.")
    if "" in iids:
        raise DataError(
            f"{path}: person {iids.index('') + 1:,} has no ID in the #CHROM line. Mend the header."
        )
    return iids
