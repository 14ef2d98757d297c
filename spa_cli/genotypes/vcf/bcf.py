"""Reads the records of a BCF.

cyvcf2 parses the site of each record. The people's part is kept from it: each field is a plain
array, which a kernel reads where it lies, without the GIL.
"""

import re
import struct
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from spa_cli.arrays import Bytes, Ints
from spa_cli.compiled import brief_kernel, inlined, kernel, subroutine
from spa_cli.genotypes.block import CallMatrix
from spa_cli.genotypes.calls import BLOCK_ENTRIES
from spa_cli.genotypes.htslib import SITE_COLUMNS, parsed
from spa_cli.genotypes.model import ReadRequest
from spa_cli.genotypes.simd import padded, word_at
from spa_cli.genotypes.sites import END, LINE, MIDDLE, POS, START
from spa_cli.genotypes.vcf.coding import LACKS_A_COLUMN, CallRules, checks_references
from spa_cli.genotypes.vcf.fields import (
    FIELDS,
    FIRST,
    GT,
    STRIDE,
    TYPE,
    TYPE_BYTES,
    has_calls,
    plainly_passes,
    unsigned,
)
from spa_cli.genotypes.vcf.header import BCF_MAGIC
from spa_cli.genotypes.vcf.records import Decoder, Records, corrupt
from spa_cli.io.gzip import DamageError

_FIXED_BYTES = 32  # two lengths, CHROM, POS, and so on, and last the counts of people and fields
_DECLARATION = re.compile(rb"##(contig|FILTER|INFO|FORMAT)=<(?:.*?,)??ID=([^,>]+)")
_NUMBERED = re.compile(rb",IDX=(\d+)>\s*$")
_LONG_VECTOR = 15
_PHASE_BITS = 0x0101010101010101
_REFERENCES = 0x0303030303030303  # phased


class BcfDecoder(Decoder):
    unit = "record"

    def __init__(self, indices: Ints, request: ReadRequest, meta: bytes, path: str) -> None:
        super().__init__(indices, request)
        self._path = path
        found = [match for line in meta.splitlines() if (match := _DECLARATION.match(line))]
        keys = [match for match in found if match[1] != b"contig"]
        self.contigs = _dictionary([match for match in found if match[1] == b"contig"], {})
        self._keys = _dictionary(keys, {"PASS": 0})
        # For each declared key, its number and its index in `FIELDS`, or -1.
        self._roles = np.array(
            [
                (number, self._fields.index(key) if key in self._fields else -1)
                for number, key in self._keys.items()
            ]
        )
        # One stand-in for the contigs: thousands of them would be parsed again for each region.
        lines = [b"##fileformat=VCFv4.3", b"##contig=<ID=any>", *(key.string for key in keys)]
        text = b"\n".join([*lines, SITE_COLUMNS]).decode(errors="replace").encode() + b"\0"
        self._site_header = BCF_MAGIC + struct.pack("<I", len(text)) + text

    def whole_bytes(self, data: Bytes, size: int) -> int:
        return int(_split_records(data, size, 0)[0][:, END].max(initial=0))

    def check_ending(self, rest: bytes) -> None:
        raise DamageError("it is truncated inside its last record")

    def records(self, data: Bytes, size: int) -> tuple[dict[str, Records], int]:
        table, contigs = _split_records(data, size, len(self._indices))
        found = {}
        for number in dict.fromkeys(contigs.tolist()):
            if number not in self.contigs:
                raise corrupt(int(np.argmax(contigs == number)))
            found[self.contigs[number]] = Records(data, table[contigs == number])
        return found, len(table)

    def _site_lines(self, batches: Sequence[Records]) -> Bytes:
        lines, numbers = [], np.concatenate([table[:, LINE] for _, table in batches])
        parts = [self._site_header]
        for data, table in batches:
            for start, middle in table[:, [START, MIDDLE]].tolist():
                # Cleared: the length of the people's part, the contig, the people and the fields.
                site = data[start:middle].tobytes()
                parts += site[:4], bytes(8), site[12:28], bytes(4), site[_FIXED_BYTES:]
        # At a faulty record cyvcf2 may raise a bare Exception or just stop, so count instead.
        with parsed(b"".join(parts), self._path) as reader, suppress(Exception):
            for line in map(_as_line, reader):
                if line.count(b"\t") != 7 or line.count(b"\n") != 1:
                    break
                lines.append(line)
        if len(lines) < len(numbers):
            raise corrupt(numbers[len(lines)])
        return padded(b"".join(lines))

    def format_keys(self, data: Bytes, key: Ints) -> list[str]:
        fields = _format_fields(data, key, len(self._indices), self._roles)
        if len(fields) < data[key[START] + _FIXED_BYTES - 1]:
            raise corrupt(key[LINE])
        return [self._keys[self._roles[row, 0]] for row, _, _, stride in fields if stride]

    def _list_calls(self, data: Bytes, keys: Ints, offsets: Ints, calls: CallMatrix) -> Ints:
        return _list_calls(data, keys, len(self._indices), self._roles, self._rules, calls)


def _as_line(record: Any) -> bytes:
    try:
        return str(record).encode()
    except UnicodeDecodeError as error:  # before VCF 4.3, text need not be UTF-8
        return error.object


def _dictionary(declarations: Sequence[re.Match[bytes]], numbers: dict[str, int]) -> dict[int, str]:
    """Records name contigs and keys by number: IDX, or else the order of first appearance."""
    for declaration in declarations:
        explicit = _NUMBERED.search(declaration.string)
        name = declaration[2].decode(errors="replace")
        numbers.setdefault(name, int(explicit[1]) if explicit else len(numbers))
    return {number: name for name, number in numbers.items()}


@brief_kernel
def _split_records(data: Bytes, size: int, n_people: int) -> tuple[Ints, Ints]:
    """A `Records.table` of the whole records, and the contig of each, or -1 if it is corrupt."""
    bounds = [0]
    at = 0
    while at < size:
        at += 8 + unsigned(data, at, 4) + unsigned(data, at + 4, 4)
        if at <= size:
            bounds.append(at)
    table = np.empty((len(bounds) - 1, POS + 1), np.int64)
    contigs = np.empty(len(table), np.int64)
    for row in range(len(table)):
        at = bounds[row]
        middle, pos = at + 8 + unsigned(data, at, 4), (word_at(data, at + 8) >> 32) + 1
        table[row, START], table[row, MIDDLE], table[row, END] = at, middle, bounds[row + 1]
        table[row, LINE], table[row, POS] = row, pos
        fits = middle >= at + _FIXED_BYTES and unsigned(data, at + 28, 3) == n_people
        contigs[row] = unsigned(data, at + 8, 4) if fits and pos >= 0 else -1
    return table, contigs


@inlined
def _typed_integer(data: Bytes, at: int) -> tuple[int, int]:
    """Its value, or -1 if it has no type, and the offset after it."""
    width = TYPE_BYTES[data[at] & 15]
    return unsigned(data, at + 1, width) if width >= 0 else -1, at + 1 + max(width, 0)


@kernel
def _format_fields(data: Bytes, key: Ints, n_people: int, roles: Ints) -> Ints:
    """Each FORMAT field's row in `roles` and its layout, up to any field that is corrupt."""
    fields = np.empty((data[key[START] + _FIXED_BYTES - 1], 4), np.int64)
    at = key[MIDDLE]
    for field in range(len(fields)):
        number, at = _typed_integer(data, at)
        length, kind, at = unsigned(data, at, 1) >> 4, unsigned(data, at, 1) & 15, at + 1
        if length == _LONG_VECTOR:
            length, at = _typed_integer(data, at)
        row, stride = 0, length * TYPE_BYTES[kind]
        while row < len(roles) and roles[row, 0] != number:
            row += 1
        if min(length, TYPE_BYTES[kind]) < 0 or at + stride * n_people > key[END]:
            return fields[:field]
        if row == len(roles):
            return fields[:field]
        fields[field, 0], fields[field, 1 + TYPE] = row, kind if stride else 0
        fields[field, 1 + FIRST], fields[field, 1 + STRIDE] = at, stride
        at += stride * n_people
    return fields


@subroutine
def _list_record(
    data: Bytes, layout: Ints, n_people: int, rules: CallRules, columns: Ints, count: int
) -> int:
    in_pairs = layout[GT, TYPE] == 1 and layout[GT, STRIDE] == 2  # of bytes, as is usual
    checks = checks_references(layout, rules)
    for first in range(0, n_people, 4):
        others = -1  # 16 bits for each of four people, which are 0 for a reference call
        if in_pairs:
            others = (word_at(data, layout[GT, FIRST] + 2 * first) | _PHASE_BITS) ^ _REFERENCES
        if others or checks:
            for column in range(first, min(first + 4, n_people)):
                call = column, 0, 0
                if others & 0xFFFF or not plainly_passes(
                    data, layout, call, rules.min_dp, rules.min_gq
                ):
                    columns[count], count = column, count + 1
                others >>= 16
    return count


@kernel
def _list_calls(
    data: Bytes, keys: Ints, n_people: int, roles: Ints, rules: CallRules, calls: CallMatrix
) -> Ints:
    """See `Decoder._list_calls`. A column says all, so there are no offsets."""
    _, starts, columns, _ = calls
    layouts = np.zeros((len(keys), len(FIELDS), 3), np.int64)
    for site in range(len(keys)):
        key, layout = keys[site], layouts[site]
        fields = _format_fields(data, key, n_people, roles)
        if len(fields) == data[key[START] + _FIXED_BYTES - 1]:
            for field in fields:
                for part in range(3 if roles[field[0], 1] >= 0 else 0):
                    layout[roles[field[0], 1], part] = field[1 + part]
        if starts[site] > BLOCK_ENTRIES or key[LACKS_A_COLUMN] or not has_calls(layout):
            return layouts[:site]
        starts[site + 1] = _list_record(data, layout, n_people, rules, columns, starts[site])
    return layouts
