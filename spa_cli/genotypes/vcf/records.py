"""What VCF and BCF records have in common, and the way from records to sites and calls."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from spa_cli.arrays import Bytes, Ints
from spa_cli.genome import HAPLOID_CHROMOSOMES, chromosome_key
from spa_cli.genotypes.block import CallMatrix
from spa_cli.genotypes.calls import Undecoded
from spa_cli.genotypes.simd import PADDING
from spa_cli.genotypes.sites import (
    LINE,
    N_ALTS,
    NUMBER,
    POS,
    ROW,
    TABS_ONLY,
    is_empty,
    read_sites,
    split_lines,
)
from spa_cli.genotypes.vcf.fields import BATCH, MALFORMED, POLYPLOID, UNKNOWN_ALLELE, code_calls
from spa_cli.io.gzip import DamageError

PIECE_BYTES = 1 << 22
_FAULTS = {
    MALFORMED: "is not a genotype. Mend the record, or make the file again.",
    POLYPLOID: "has more than two alleles. Only haploid and diploid calls can be tested.",
    UNKNOWN_ALLELE: "names an allele that ALT does not list. Mend the record.",
}
_LONGEST_RECORD_BYTES = 1 << 29
_ID, _REF, _ALT, _FILTER, _INFO = 2, 3, 4, 6, 7


class Records(NamedTuple):
    """Records of one contig."""

    data: Bytes  # padded
    table: Ints  # each one's START, MIDDLE (where its people's part starts), END, LINE and POS


class RecordError(Exception):
    """A faulty record. The message is the cause and the fix; the reader adds the file."""

    def __init__(self, message: str, line: int) -> None:
        super().__init__(message)
        self.line = line


class Decoder(ABC):
    """One of the two encodings of VCF, for the people and the INFO keys of one request."""

    unit: str  # what messages count: 'line' or 'record'

    def __init__(self, indices: Ints, info_keys: Sequence[str]) -> None:
        self.contigs: dict[int, str] = {}  # by number, where records and the index use numbers
        self._indices = indices
        self._info_keys = info_keys

    @abstractmethod
    def whole_bytes(self, data: Bytes, size: int) -> int:
        """How much of the front of `data[:size]` is whole records."""

    @abstractmethod
    def check_ending(self, rest: bytes) -> None:
        """Raise a DamageError unless what is left at the end of the file is a whole record."""

    @abstractmethod
    def records(self, data: Bytes, size: int) -> tuple[dict[str, Records], int]:
        """Each contig's records in `data[:size]`, and how many units they fill."""

    @abstractmethod
    def _site_lines(self, batches: Sequence[Records]) -> Bytes:
        """The site columns as VCF text, padded."""

    @abstractmethod
    def _format_keys(self, data: Bytes, key: Ints) -> list[str]: ...

    @abstractmethod
    def _list_calls(self, data: Bytes, keys: Ints, offsets: Ints, calls: CallMatrix) -> Ints:
        """List the columns, and the offsets, of the calls that may not be reference calls.

        Gives the layout of GT for each site that was done. It stops before a record without one.
        """

    def cut(self, data: Bytes) -> tuple[int, Bytes]:
        """The length of the whole records in padded data, and the rest."""
        size = len(data) - len(PADDING)
        end = self.whole_bytes(data, size)
        if size - end > _LONGEST_RECORD_BYTES:  # or damage could make one record of a whole file
            raise DamageError(f"a {self.unit} is over {_LONGEST_RECORD_BYTES >> 20} MiB long")
        return end, data[end:size]

    def sites(self, contig: str, chrom: str, batches: Sequence[Records]) -> tuple[Undecoded, int]:
        """The records' sites, and the number of placeholders among their ALT alleles."""
        records = np.concatenate([batch.table for batch in batches])
        text = self._site_lines(batches)
        table, _ = split_lines(text, len(text) - len(PADDING), _INFO + 1, 1, TABS_ONLY)
        lacking = is_empty(table, _REF) | is_empty(table, _ALT) | is_empty(table, _FILTER)
        for record in records[lacking]:
            raise RecordError(
                f"the record at {contig}:{record[POS]} has an empty REF, ALT or FILTER. "
                "Mend or remove it.",
                record[LINE],
            )
        cells = _ID, _REF, _ALT, _FILTER, _INFO
        sites, alleles, placeholders = read_sites(chrom, text, table, cells, self._info_keys)
        batch_of = np.repeat(range(len(batches)), [len(batch.table) for batch in batches])
        rows = alleles[:, ROW]
        keys = np.column_stack(
            (records[rows], alleles[:, NUMBER], alleles[:, N_ALTS], batch_of[rows])
        )
        return Undecoded(sites, keys, partial(self._decode, chrom, batches)), placeholders

    def _decode(
        self, contig: str, batches: Sequence[Records], keys: Ints, calls: CallMatrix
    ) -> int:
        data = batches[keys[0, BATCH]].data
        keys = keys[keys[:, BATCH] == keys[0, BATCH]]
        offsets = np.empty(len(calls.people), np.int64)
        layouts = self._list_calls(data, keys, offsets, calls)
        haploid = chromosome_key(contig) in HAPLOID_CHROMOSOMES
        done, fault, column = code_calls(
            data, keys, layouts, self._indices, haploid, offsets, calls
        )
        if done and not fault:
            return done
        locus, line = f"{contig}:{keys[done, POS]}", keys[done, LINE]
        if not fault:
            raise RecordError(_without_gt(locus, self._format_keys(data, keys[done])), line)
        raise RecordError(f"the call of person {column + 1:,} at {locus} {_FAULTS[fault]}", line)


def corrupt(number: int) -> RecordError:
    return RecordError(
        "a record is corrupt, or does not fit the header. Copy or make the file again.", number
    )


def _without_gt(locus: str, keys: Sequence[str]) -> str:
    lack = f"no GT (its FORMAT is {':'.join(keys)}). The tests need called genotypes"
    if {"DS", "HDS", "GP"}.intersection(keys):
        fix = "make them with `plink2 --vcf FILE dosage=DS --make-pgen`"
        return f"the record at {locus} has dosages but {lack}: {fix}."
    return f"the record at {locus} has {lack}: call them, or remove such records."
