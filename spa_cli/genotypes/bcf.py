"""Reads the records of a BCF.

cyvcf2 parses the site of each record. The people's part is kept from it: GT is a plain array of
integers, which a kernel scans where it lies, without the GIL.
"""

import re
import struct
from collections.abc import Sequence
from contextlib import suppress

from spa_cli.arrays import Bytes, Ints
from spa_cli.compiled import inlined, kernel
from spa_cli.genotypes.bgzf import DamageError
from spa_cli.genotypes.header import BCF_MAGIC
from spa_cli.genotypes.htslib import SITE_COLUMNS, parsed
from spa_cli.genotypes.records import (
    ABSENT,
    FINE,
    MALFORMED,
    POLYPLOID,
    UNCALLED,
    UNKNOWN_ALLELE,
    Layout,
    Record,
    RecordError,
    call_code,
    no_gt_error,
)
from spa_cli.genotypes.words import word_at

_LENGTHS = struct.Struct("<II")  # of the site's part and of the people's part
_FIXED = struct.Struct("<IIii12xI")  # the lengths, CHROM, POS, and the counts of people and fields
_DECLARATION = re.compile(rb"##(contig|FILTER|INFO|FORMAT)=<(?:.*?,)??ID=([^,>]+)")
_NUMBERED = re.compile(rb",IDX=(\d+)>\s*$")
_TYPE_BYTES = {0: 0, 1: 1, 2: 2, 3: 4, 5: 4, 7: 1}
_INTEGER_TYPES = (1, 2, 3)
_LONG_VECTOR = 15
_PHASE_BITS = 0x0101010101010101
_PHASED_REFERENCES = 0x0303030303030303


class BcfCodec:
    unit = "record"

    def __init__(self, meta: bytes, n_people: int, path: str) -> None:
        self._n_people = n_people
        self._path = path
        found = [match for line in meta.splitlines() if (match := _DECLARATION.match(line))]
        keys = [match for match in found if match[1] != b"contig"]
        self.contigs = _dictionary([match for match in found if match[1] == b"contig"], {})
        self._keys = _dictionary(keys, {"PASS": 0})
        # One stand-in for the contigs: thousands of them would be parsed again for each region.
        lines = [b"##fileformat=VCFv4.3", b"##contig=<ID=any>", *(key.string for key in keys)]
        text = b"\n".join([*lines, SITE_COLUMNS]).decode(errors="replace").encode() + b"\0"
        self._site_header = BCF_MAGIC + struct.pack("<I", len(text)) + text

    def whole_bytes(self, data: bytes) -> int:
        at = 0
        while at + _LENGTHS.size <= len(data):
            end = at + _LENGTHS.size + sum(_LENGTHS.unpack_from(data, at))
            if end > len(data):
                break
            at = end
        return at

    def ending(self, rest: bytes) -> bytes:
        raise DamageError("it is truncated inside its last record")

    def records(self, data: bytes, end: int) -> tuple[list[Record], int]:
        records: list[Record] = []
        at = 0
        while at < end:
            if at + _FIXED.size > end:
                raise _corrupt(len(records))
            site_bytes, people_bytes, contig, pos, counts = _FIXED.unpack_from(data, at)
            middle = at + _LENGTHS.size + site_bytes
            fits = middle >= at + _FIXED.size and counts & 0xFFFFFF == self._n_people
            if not fits or contig not in self.contigs or pos < -1:
                raise _corrupt(len(records))
            stop = middle + people_bytes
            name = self.contigs[contig]
            records.append(Record(name, pos + 1, data, at, middle, stop, len(records)))
            at = stop
        return records, len(records)

    def columns(self, records: Sequence[Record]) -> list[Sequence[str]]:
        rows: list[Sequence[str]] = []
        content = b"".join([self._site_header, *map(_without_people, records)])
        # At a faulty record cyvcf2 may raise a bare Exception or just stop, so count instead.
        with parsed(content, self._path) as reader, suppress(Exception):
            for site in reader:
                _, _, name, ref, alt, _, filters, info = str(site).rstrip("\n").split("\t")
                rows.append((name, ref, alt, filters, info))
        if len(rows) < len(records):
            raise _corrupt(records[len(rows)].line)
        return rows

    def layout(self, record: Record) -> Layout:
        """The detail is the bytes of one value."""
        data, at = record.data, record.middle
        keys = []
        try:
            for _ in range(data[record.start + _FIXED.size - 1]):
                key, at = _typed_integer(data, at)
                length, kind, at = data[at] >> 4, data[at] & 15, at + 1
                if length == _LONG_VECTOR:
                    length, at = _typed_integer(data, at)
                end = at + length * _TYPE_BYTES[kind] * self._n_people
                keys.append(self._keys[key])
                if keys[-1] == "GT":
                    if kind not in _INTEGER_TYPES or not at < end <= record.end:
                        raise _corrupt(record.line)
                    return Layout(at, end, _TYPE_BYTES[kind])
                at = end
        except LookupError as error:
            raise _corrupt(record.line) from error
        raise no_gt_error(record, keys)

    def scan(
        self, data: Bytes, tasks: Ints, places: Ints, people: Ints, codes: Bytes, bounds: Ints
    ) -> tuple[int, int, int]:
        return _scan_vectors(data, tasks, places, people, codes, bounds)


def _dictionary(declarations: Sequence[re.Match[bytes]], numbers: dict[str, int]) -> dict[int, str]:
    """Records name contigs and keys by number: IDX, or else the order of first appearance."""
    for declaration in declarations:
        explicit = _NUMBERED.search(declaration.string)
        name = declaration[2].decode(errors="replace")
        numbers.setdefault(name, int(explicit[1]) if explicit else len(numbers))
    return {number: name for name, number in numbers.items()}


def _without_people(record: Record) -> bytes:
    site = bytearray(record.data[record.start : record.middle])
    site[4:12] = bytes(8)  # no people's part, and the stand-in contig
    site[28:32] = bytes(4)  # no people, and no FORMAT fields
    return bytes(site)


def _typed_integer(data: bytes, at: int) -> tuple[int, int]:
    end = at + 1 + _TYPE_BYTES[data[at] & 15]
    return int.from_bytes(data[at + 1 : end], "little"), end


def _corrupt(number: int) -> RecordError:
    return RecordError(
        "a record is corrupt, or does not fit the header. Copy or make the file again.", number
    )


@inlined
def _allele(data: Bytes, at: int, width: int) -> int:
    """Stored as 2 * (allele + 1) + phase. The two lowest integers mean 'missing' and 'no more'."""
    value = 0
    for step in range(width):
        value |= int(data[at + step]) << 8 * step
    lowest = 1 << 8 * width - 1
    if value == lowest:
        return UNCALLED
    if value == lowest + 1:
        return ABSENT
    return (value >> 1) - 1 if value < lowest else ABSENT - 1


@kernel
def _scan_vectors(
    data: Bytes, tasks: Ints, places: Ints, people: Ints, codes: Bytes, bounds: Ints
) -> tuple[int, int, int]:
    """See Codec.scan."""
    count = 0
    for task in range(len(tasks)):
        at, end, width = tasks[task, 0], tasks[task, 1], tasks[task, 2]
        stride = (end - at) // len(places)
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
                return POLYPLOID, task, column
            if min(first, second) < ABSENT:
                return MALFORMED, task, column
            if max(first, second) > tasks[task, 4]:
                return UNKNOWN_ALLELE, task, column
            code = call_code(first, second, tasks[task, 3], tasks[task, 5])
            if code and places[column] >= 0:
                people[count] = places[column]
                codes[count] = code
                count += 1
            at += stride
            column += 1
        bounds[task + 1] = count
    return FINE, 0, 0
