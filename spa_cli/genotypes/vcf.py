"""Opens a VCF or BCF, and reads it in one pass where it has no index."""

import logging
import sys
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from spa_cli.arrays import Ints
from spa_cli.errors import DataError
from spa_cli.genotypes.bcf import BcfCodec
from spa_cli.genotypes.bgzf import DamageError
from spa_cli.genotypes.disk import reading
from spa_cli.genotypes.fileset import Part
from spa_cli.genotypes.header import read_header
from spa_cli.genotypes.htslib import declared_info
from spa_cli.genotypes.indexed import IndexedVcf, find_index
from spa_cli.genotypes.model import InfoField, ReadRequest, SampleList, SiteFilter
from spa_cli.genotypes.records import Codec, Decoder, RecordError, check_record_size
from spa_cli.genotypes.spool import Entry, Spool, pack
from spa_cli.genotypes.stream import Stream, map_ahead, unpack
from spa_cli.genotypes.vcf_text import TextCodec


class VcfSource:
    def __init__(self, path: str) -> None:
        self.paths: Sequence[str] = [path]
        self._name = "standard input" if path == "-" else path
        with self._faults():
            self._is_file = path != "-" and Path(path).is_file()
            self._stream = Stream(path)
            try:
                if self._is_file:
                    self._stream.check_end()
                header, rest = read_header(map(unpack, self._stream.packets), self._name)
            except BaseException:
                self._stream.close()
                raise
        # A pipe must stay open; a file can be opened again, and there may be hundreds.
        self._rest = b"" if self._is_file else rest
        if self._is_file:
            self._stream.close()
        self.roster = SampleList(self._name, header.iids, None, {})
        self._header = header._replace(iids=[])

    def info_descriptions(self) -> Mapping[str, InfoField]:
        return declared_info(self._header.meta, self._name)

    def load(self, request: ReadRequest, places: Ints) -> Part:
        codec: Codec = TextCodec(len(places))
        if self._header.is_bcf:
            codec = BcfCodec(self._header.meta, len(places), self._name)
        decoder = Decoder(codec, places, request.info_keys)
        with self._faults():
            if self._is_file:
                if self._stream.is_bgzf and (index := find_index(self._name)):
                    return IndexedVcf(self._name, index, self._header, decoder)
                self._stream = Stream(self._name)
                _, self._rest = read_header(map(unpack, self._stream.packets), self._name)
            spool = Spool(decoder.n_people)
            try:
                self._fill(spool, decoder, request)
            except BaseException:
                spool.close()
                raise
            return spool

    def _fill(self, spool: Spool, decoder: Decoder, request: ReadRequest) -> None:
        codec, stream, threads = decoder.codec, self._stream, request.threads
        done = self._header.n_lines
        with closing(stream), ThreadPoolExecutor(threads) as pool, self._progress_bar() as bar:
            pieces = chain([self._rest], map_ahead(unpack, stream.packets, pool, threads))
            decode = partial(_decode, decoder, request.wanted)
            try:
                for batch in map_ahead(decode, _whole_records(pieces, codec), pool, threads):
                    spool.add(batch.entries, batch.contigs)
                    spool.placeholders += batch.placeholders
                    done += batch.n_lines
                    bar.update(stream.bytes_read - bar.n)
            except RecordError as error:
                place = f"{codec.unit} {done + error.line + 1:,}"
                raise DataError(f"{self._name}, {place}: {error}") from error
        spool.finish()

    def _progress_bar(self) -> tqdm:
        shown = logging.getLogger("spa_cli").isEnabledFor(logging.INFO) and sys.stderr.isatty()
        total = Path(self._name).stat().st_size if self._is_file else None
        label = f"Reading {Path(self._name).name}"
        return tqdm(
            desc=label, total=total, unit="B", unit_scale=True, leave=False, disable=not shown
        )

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            with reading(self._name):
                yield
        except DamageError as error:
            raise DataError(f"{self._name}: {error}. Copy or make the file again.") from error


class _Batch(NamedTuple):
    entries: list[Entry]
    contigs: dict[str, None]
    placeholders: int
    n_lines: int


def _whole_records(pieces: Iterator[bytes], codec: Codec) -> Iterator[tuple[bytes, int]]:
    """Buffers that start with a record, each with the length of its whole records."""
    rest = b""
    for piece in pieces:
        data = rest + piece
        end = codec.whole_bytes(data)
        if end:
            yield data, end
        rest = data[end:]
        check_record_size(len(rest), codec)
    if rest:
        data = codec.ending(rest)
        yield data, len(data)


def _decode(decoder: Decoder, wanted: SiteFilter, buffer: tuple[bytes, int]) -> _Batch:
    records, n_lines = decoder.codec.records(*buffer)
    alleles, placeholders = decoder.alleles(records)
    alleles = [allele for allele in alleles if wanted(allele.site)]
    entries = [
        pack(allele.record.contig, variant, decoder.n_people)
        for allele, variant in zip(alleles, decoder.variants(alleles), strict=True)
    ]
    contigs = dict.fromkeys(record.contig for record in records)
    return _Batch(entries, contigs, placeholders, n_lines)
