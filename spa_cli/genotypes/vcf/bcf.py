"""Reads the records of a BCF.

cyvcf2 parses the site of each record. The people's part is kept from it: GT is a plain array of
integers, which a kernel scans where it lies, without the GIL.
"""

import re
import struct
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from spa_cli.arrays import Bytes, Ints
from spa_cli.compiled import brief_kernel, inlined, kernel
from spa_cli.genotypes.block import CallMatrix
from spa_cli.genotypes.calls import BLOCK_ENTRIES
from spa_cli.genotypes.htslib import SITE_COLUMNS, parsed
from spa_cli.genotypes.simd import padded, word_at
from spa_cli.genotypes.sites import END, LINE, MIDDLE, POS, START
from spa_cli.genotypes.vcf.fields import STRIDE, WIDTH, unsigned
from spa_cli.genotypes.vcf.header import BCF_MAGIC
from spa_cli.genotypes.vcf.records import Decoder, Records, corrupt
from spa_cli.io.gzip import DamageError

_FIXED_BYTES = 32  # two lengths, CHROM, POS, and so on, and last the counts of people and fields
_DECLARATION = re.compile(rb"##(contig|FILTER|INFO|FORMAT)=<(?:.*?,)??ID=([^,>]+)")
_NUMBERED = re.compile(rb",IDX=(\d+)>\s*$")
_TYPE_BYTES = np.array([0, 1, 2, 4, -1, 4, -1, 1, *[-1] * 8])  # -1 for no type
_LAST_INTEGER_TYPE = 3
_LONG_VECTOR = 15
_PHASE_BITS = 0x0101010101010101
_PHASED_REFERENCES = 0x0303030303030303


class BcfDecoder(Decoder):
    unit = "record"

    def __init__(self, indices: Ints, info_keys: Sequence[str], meta: bytes, path: str) -> None:
        super().__init__(indices, info_keys)
        self._path = path
        found = [match for line in meta.splitlines() if (match := _DECLARATION.match(line))]
        keys = [match for match in found if match[1] != b"contig"]
        self.contigs = _dictionary([match for match in found if match[1] == b"contig"], {})
        self._keys = _dictionary(keys, {"PASS": 0})
        self._key_numbers = np.array(list(self._keys))
        self._gt = next((number for number, key in self._keys.items() if key == "GT"), -1)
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
            for line in map(str, reader):
                if line.count("\t") != 7 or line.count("\n") != 1:
                    break
                lines.append(line)
        if len(lines) < len(numbers):
            raise corrupt(numbers[len(lines)])
        return padded("".join(lines).encode())

    def _format_keys(self, data: Bytes, key: Ints) -> list[str]:
        fields = _format_fields(data, key, len(self._indices), self._key_numbers)
        names = [self._keys[number] for number in fields[:, 0]]
        if "GT" in names or len(names) < data[key[START] + _FIXED_BYTES - 1]:
            raise corrupt(key[LINE])
        return names

    def _list_calls(self, data: Bytes, keys: Ints, offsets: Ints, calls: CallMatrix) -> Ints:
        n_people = len(self._indices)
        return _list_calls(data, keys, n_people, self._key_numbers, self._gt, offsets, calls)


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
    width = _TYPE_BYTES[data[at] & 15]
    return unsigned(data, at + 1, width) if width >= 0 else -1, at + 1 + max(width, 0)


@kernel
def _format_fields(data: Bytes, key: Ints, n_people: int, declared: Ints) -> Ints:
    """The number, type, start and end of a record's FORMAT fields, up to any that is corrupt."""
    fields = np.empty((data[key[START] + _FIXED_BYTES - 1], 4), np.int64)
    at = key[MIDDLE]
    for row in range(len(fields)):
        number, at = _typed_integer(data, at)
        length, kind, at = unsigned(data, at, 1) >> 4, unsigned(data, at, 1) & 15, at + 1
        if length == _LONG_VECTOR:
            length, at = _typed_integer(data, at)
        end = at + length * _TYPE_BYTES[kind] * n_people
        if min(length, _TYPE_BYTES[kind]) < 0 or end > key[END] or number not in declared:
            return fields[:row]
        fields[row, 0], fields[row, 1], fields[row, 2], fields[row, 3] = number, kind, at, end
        at = end
    return fields


@kernel
def _list_calls(
    data: Bytes, keys: Ints, n_people: int, known: Ints, gt: int, offsets: Ints, calls: CallMatrix
) -> Ints:
    """See `Decoder._list_calls`."""
    _, starts, columns, _ = calls
    layouts, count = np.zeros((len(keys), 3), np.int64), 0
    for site in range(len(keys)):
        own, at, end = layouts[site], 0, 0
        for field in _format_fields(data, keys[site], n_people, known):
            if field[0] == gt and field[1] <= _LAST_INTEGER_TYPE:
                own[WIDTH], at, end = _TYPE_BYTES[field[1]], field[2], field[3]
        if count > BLOCK_ENTRIES or at == end:
            return layouts[:site]
        own[STRIDE] = stride = (end - at) // n_people
        diploid_bytes, column = own[WIDTH] == 1 and stride == 2, 0
        while at < end:
            while diploid_bytes and at + 8 < end:
                if word_at(data, at) | _PHASE_BITS != _PHASED_REFERENCES:
                    break
                at, column = at + 8, column + 4
            offsets[count], columns[count] = at, column
            at, column, count = at + stride, column + 1, count + 1
        starts[site + 1] = count
    return layouts
