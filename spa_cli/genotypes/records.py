"""What VCF and BCF records have in common, and the way from records to variants."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple, Protocol

import numpy as np

from spa_cli.arrays import Bytes, Ints
from spa_cli.compiled import inlined
from spa_cli.genome import HAPLOID_CHROMOSOMES, chromosome_key
from spa_cli.genotypes.bgzf import DamageError
from spa_cli.genotypes.calls import split_scan
from spa_cli.genotypes.model import HALF_ALT, HALF_OTHER, MISSING, Site, Variant
from spa_cli.genotypes.sites import split_alleles

# Why a kernel stopped.
FINE, MALFORMED, POLYPLOID, UNKNOWN_ALLELE = range(4)
# What a kernel calls an allele that is '.', and the second allele of a haploid call.
UNCALLED, ABSENT = -1, -2

_FAULTS = {
    MALFORMED: "is not a genotype. Mend the record, or make the file again.",
    POLYPLOID: "has more than two alleles. Only haploid and diploid calls can be tested.",
    UNKNOWN_ALLELE: "names an allele that ALT does not list. Mend the record.",
}
_MOST_CALLS_A_SCAN = 1 << 22
_LONGEST_RECORD_BYTES = 1 << 29


class Record(NamedTuple):
    """One record, which lies at `data[start:end]`, with its people's part from `middle`."""

    contig: str
    pos: int
    data: bytes
    start: int
    middle: int
    end: int
    line: int  # from 0, within `data`


class RecordError(Exception):
    """A faulty record. The message is the cause and the fix; the reader adds the file."""

    def __init__(self, message: str, line: int) -> None:
        super().__init__(message)
        self.line = line


class Layout(NamedTuple):
    """Where a record's GT values are, in terms that only its own codec knows."""

    start: int
    end: int
    detail: int


class Codec(Protocol):
    """One of the two encodings of VCF."""

    unit: str  # what messages count: 'line' or 'record'
    contigs: dict[int, str]  # by number, where records and the index use numbers

    def whole_bytes(self, data: bytes) -> int:
        """How much of the front of `data` is whole records."""

    def ending(self, rest: bytes) -> bytes:
        """What is left at the end of the file, as a whole record; DamageError if it is cut."""

    def records(self, data: bytes, end: int) -> tuple[list[Record], int]:
        """The records in `data[:end]`, and how many units they fill."""

    def columns(self, records: Sequence[Record]) -> list[Sequence[str]]:
        """ID, REF, ALT, FILTER and INFO of each."""

    def layout(self, record: Record) -> Layout: ...

    def scan(
        self, data: Bytes, tasks: Ints, places: Ints, people: Ints, codes: Bytes, bounds: Ints
    ) -> tuple[int, int, int]:
        """List who has a code other than 0. Returns a fault, with its task and column.

        A row of `tasks` is a Layout, the allele, the number of ALTs and `half_is_haploid`.
        """


@inlined
def call_code(first: int, second: int, allele: int, half_is_haploid: int) -> int:
    """The code, for one ALT, of a call with these two allele numbers."""
    copies = int(first == allele) + int(second == allele)
    if first >= 0 and second >= 0:
        return copies
    if first < 0 and second < 0:
        return MISSING
    if second == ABSENT or half_is_haploid:
        return 2 * copies
    return HALF_ALT if copies else HALF_OTHER


def check_record_size(n_bytes: int, codec: Codec) -> None:
    """Damage could otherwise make a reader gather the whole file as one record."""
    if n_bytes > _LONGEST_RECORD_BYTES:
        raise DamageError(f"a {codec.unit} is over {_LONGEST_RECORD_BYTES >> 20} MiB long")


def no_gt_error(record: Record, keys: Sequence[str]) -> RecordError:
    place = f"the record at {record.contig}:{record.pos}"
    if {"DS", "HDS", "GP"}.intersection(keys):
        return RecordError(
            f"{place} has dosages but no GT (its FORMAT is {':'.join(keys)}). The tests need "
            "called genotypes: make them with `plink2 --vcf FILE dosage=DS --make-pgen`.",
            record.line,
        )
    return RecordError(
        f"{place} has no GT (its FORMAT is {':'.join(keys)}). The tests need called genotypes: "
        "call them, or remove such records.",
        record.line,
    )


class Allele(NamedTuple):
    record: Record
    number: int
    site: Site


class Decoder:
    """Decodes records for the people and the INFO keys of one request."""

    def __init__(self, codec: Codec, places: Ints, info_keys: Sequence[str]) -> None:
        self.codec = codec
        self.n_people = int(np.count_nonzero(places >= 0))
        self._places = places
        self._info_keys = info_keys

    def alleles(self, records: Sequence[Record]) -> tuple[list[Allele], int]:
        """The real ALT alleles, and the number of placeholders among the rest."""
        alleles = []
        listed = 0
        for record, columns in zip(records, self.codec.columns(records), strict=True):
            listed += columns[2].count(",") + 1
            for number, site in split_alleles(record.contig, record.pos, columns, self._info_keys):
                alleles.append(Allele(record, number, site))
        return alleles, listed - len(alleles)

    def variants(self, alleles: Sequence[Allele]) -> Iterator[Variant]:
        step = max(1, _MOST_CALLS_A_SCAN // len(self._places))
        for _, group in groupby(alleles, lambda allele: id(allele.record.data)):
            neighbours = list(group)
            for start in range(0, len(neighbours), step):
                yield from self._scan(neighbours[start : start + step])

    def _scan(self, alleles: Sequence[Allele]) -> Iterator[Variant]:
        tasks = np.array([self._task(allele) for allele in alleles], np.int64)
        people = np.empty(len(alleles) * self.n_people, np.int32)
        codes = np.empty(len(people), np.uint8)
        bounds = np.zeros(len(alleles) + 1, np.int64)
        data = np.frombuffer(alleles[0].record.data, np.uint8)
        fault, task, column = self.codec.scan(data, tasks, self._places, people, codes, bounds)
        if fault != FINE:
            record = alleles[task].record
            call = f"the call of person {column + 1:,} at {record.contig}:{record.pos}"
            raise RecordError(f"{call} {_FAULTS[fault]}", record.line)
        sites = (allele.site for allele in alleles)
        return map(Variant, sites, split_scan(people, codes, bounds, self.n_people))

    def _task(self, allele: Allele) -> tuple[int, ...]:
        record, number, site = allele
        half_is_haploid = chromosome_key(record.contig) in HAPLOID_CHROMOSOMES
        return *self.codec.layout(record), number, len(site.alts) or 1, half_is_haploid
