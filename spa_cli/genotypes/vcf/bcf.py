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
from spa_cli.genotypes.simd import below, padded, word_at
from spa_cli.genotypes.sites import END, LINE, MIDDLE, POS, START
from spa_cli.genotypes.vcf.header import BCF_MAGIC
from spa_cli.genotypes.vcf.records import (
    ABSENT,
    ALLELE,
    CORRUPT,
    FINE,
    LAST_ALLELE,
    MALFORMED,
    NO_GT,
    POLYPLOID,
    UNCALLED,
    UNKNOWN_ALLELE,
    Decoder,
    Records,
    call_code,
    corrupt,
)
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
        sites = (_without_people(data, table) for data, table in batches)
        content = b"".join([self._site_header, *(each.data for each in sites)])
        # At a faulty record cyvcf2 may raise a bare Exception or just stop, so count instead.
        with parsed(content, self._path) as reader, suppress(Exception):
            for line in map(str, reader):
                if line.count("\t") != 7 or line.count("\n") != 1:
                    break
                lines.append(line)
        if len(lines) < len(numbers):
            raise corrupt(numbers[len(lines)])
        return padded("".join(lines).encode())

    def _format_keys(self, data: Bytes, key: Ints) -> list[str]:
        fields = _format_fields(data, key, len(self._indices), self._key_numbers)
        return [self._keys[number] for number in fields[:, 0]]

    def _scan(self, data: Bytes, keys: Ints, haploid: bool, calls: CallMatrix) -> tuple[int, ...]:
        return _scan_vectors(data, keys, self._indices, haploid, calls, self._key_numbers, self._gt)


def _dictionary(declarations: Sequence[re.Match[bytes]], numbers: dict[str, int]) -> dict[int, str]:
    """Records name contigs and keys by number: IDX, or else the order of first appearance."""
    for declaration in declarations:
        explicit = _NUMBERED.search(declaration.string)
        name = declaration[2].decode(errors="replace")
        numbers.setdefault(name, int(explicit[1]) if explicit else len(numbers))
    return {number: name for name, number in numbers.items()}


@inlined
def _unsigned(data: Bytes, at: int, n_bytes: int) -> int:
    return below(word_at(data, at), 8 * n_bytes)


@brief_kernel
def _split_records(data: Bytes, size: int, n_people: int) -> tuple[Ints, Ints]:
    """A `Records.table` of the whole records, and the contig of each, or -1 if it is corrupt."""
    bounds = [0]
    at = 0
    while at < size:
        at += 8 + _unsigned(data, at, 4) + _unsigned(data, at + 4, 4)
        if at <= size:
            bounds.append(at)
    table = np.empty((len(bounds) - 1, POS + 1), np.int64)
    contigs = np.empty(len(table), np.int64)
    for row in range(len(table)):
        at = bounds[row]
        middle, pos = at + 8 + _unsigned(data, at, 4), (word_at(data, at + 8) >> 32) + 1
        table[row, START], table[row, MIDDLE], table[row, END] = at, middle, bounds[row + 1]
        table[row, LINE], table[row, POS] = row, pos
        fits = middle >= at + _FIXED_BYTES and _unsigned(data, at + 28, 3) == n_people
        contigs[row] = _unsigned(data, at + 8, 4) if fits and pos >= 0 else -1
    return table, contigs


@brief_kernel
def _without_people(data: Bytes, table: Ints) -> Bytes:
    sites = np.empty(table[:, MIDDLE].sum() - table[:, START].sum(), np.uint8)
    count = 0
    for row in range(len(table)):
        for step in range(table[row, MIDDLE] - table[row, START]):
            # Cleared: the length of the people's part, the contig, the people and the fields.
            cleared = 4 <= step < 12 or 28 <= step < _FIXED_BYTES
            sites[count] = 0 if cleared else data[table[row, START] + step]
            count += 1
    return sites


@inlined
def _typed_integer(data: Bytes, at: int) -> tuple[int, int]:
    """Its value, or -1 if it has no type, and the offset after it."""
    width = _TYPE_BYTES[data[at] & 15]
    return _unsigned(data, at + 1, width) if width >= 0 else -1, at + 1 + max(width, 0)


@kernel
def _format_fields(data: Bytes, key: Ints, n_people: int, declared: Ints) -> Ints:
    """The number, type, start and end of a record's FORMAT fields, up to any that is corrupt."""
    fields = np.empty((data[key[START] + _FIXED_BYTES - 1], 4), np.int64)
    at = key[MIDDLE]
    for row in range(len(fields)):
        number, at = _typed_integer(data, at)
        length, kind, at = _unsigned(data, at, 1) >> 4, _unsigned(data, at, 1) & 15, at + 1
        if length == _LONG_VECTOR:
            length, at = _typed_integer(data, at)
        end = at + length * _TYPE_BYTES[kind] * n_people
        if min(length, _TYPE_BYTES[kind]) < 0 or end > key[END] or number not in declared:
            return fields[:row]
        fields[row, 0], fields[row, 1], fields[row, 2], fields[row, 3] = number, kind, at, end
        at = end
    return fields


@inlined
def _allele(data: Bytes, at: int, width: int) -> int:
    """Stored as 2 * (allele + 1) + phase. The two lowest integers mean 'missing' and 'no more'."""
    value, lowest = _unsigned(data, at, width), 1 << 8 * width - 1
    if value == lowest:
        return UNCALLED
    if value == lowest + 1:
        return ABSENT
    return (value >> 1) - 1 if value < lowest else ABSENT - 1


@kernel
def _scan_vectors(
    data: Bytes,
    keys: Ints,
    indices: Ints,
    haploid: bool,
    calls: CallMatrix,
    declared: Ints,
    gt: int,
) -> tuple[int, int, int]:
    """See `Decoder._scan`."""
    _, starts, people, codes = calls
    count = 0
    for site in range(len(keys)):
        if count > BLOCK_ENTRIES:
            return site, FINE, 0
        fields, row = _format_fields(data, keys[site], len(indices), declared), 0
        while row < len(fields) and fields[row, 0] != gt:
            row += 1
        if row == len(fields):
            return site, NO_GT if row == data[keys[site, START] + _FIXED_BYTES - 1] else CORRUPT, 0
        kind, at, end = fields[row, 1], fields[row, 2], fields[row, 3]
        if kind > _LAST_INTEGER_TYPE or at == end:
            return site, CORRUPT, 0
        width, stride = _TYPE_BYTES[kind], (end - at) // len(indices)
        diploid_bytes = width == 1 and stride == 2
        column = 0
        while at < end:
            while diploid_bytes and at + 8 < end:
                if word_at(data, at) | _PHASE_BITS != _PHASED_REFERENCES:
                    break
                at += 8
                column += 4
            first = _allele(data, at, width)
            second = _allele(data, at + width, width) if stride > width else ABSENT
            if stride > 2 * width and _allele(data, at + 2 * width, width) != ABSENT:
                return site, POLYPLOID, column
            if min(first, second) < ABSENT:
                return site, MALFORMED, column
            if max(first, second) > keys[site, LAST_ALLELE]:
                return site, UNKNOWN_ALLELE, column
            code = call_code(first, second, keys[site, ALLELE], haploid)
            people[count], codes[count] = indices[column], code
            count += (code != 0) & (indices[column] >= 0)
            at += stride
            column += 1
        starts[site + 1] = count
    return len(keys), FINE, 0
