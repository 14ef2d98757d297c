"""From one variant's bytes in a BGEN to its site and its dosages.

The library decodes the probabilities, but it ignores zlib's checksum and would inflate under the
GIL. So, like htslib, it is handed bytes that have been inflated and checked: a BGEN of one variant.
"""

import os
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import numpy as np
from bgen import BgenReader
from isal import isal_zlib
from isal.igzip_lib import IsalError

from spa_cli.arrays import Bytes, Floats
from spa_cli.compiled import kernel
from spa_cli.genotypes.dosage import Dosages
from spa_cli.io.gzip import DamageError
from spa_cli.io.zstd import zstd

_MOST_BYTES = 1 << 29  # of one variant, inflated
_USUAL_HEAD_BYTES = 256
_NO_PART_OF_AN_ALLELE = re.compile(rb"[\x00-\x20,]")
_NO_PART_OF_AN_ID = re.compile(rb"[\x00-\x1f]")
_ROUNDING = 1e-5  # of a sum of 32-bit floats
_UNCOMPRESSED_LAYOUT_2 = 2 << 2


class Head(NamedTuple):
    """What precedes a variant's genotypes."""

    contig: str
    pos: int
    id: bytes
    alleles: list[bytes]
    genotypes_start: int  # in the file


def read_head(file: IO[bytes], start: int, end: int) -> Head:
    """Of the variant that should fill these bytes of the file."""
    data, at = b"", 0

    def take(size: int) -> bytes:
        nonlocal data, at
        at += size
        if len(data) < at <= min(end - start, _MOST_BYTES):
            data = os.pread(file.fileno(), min(2 * at + _USUAL_HEAD_BYTES, end - start), start)
        if len(data) < at:
            raise DamageError("it runs past its end")
        return data[at - size : at]

    def number(size: int) -> int:
        return int.from_bytes(take(size), "little")

    name, rsid, contig, pos = take(number(2)), take(number(2)), take(number(2)), number(4)
    alleles = [take(number(4)) or b"." for _ in range(number(2))]
    if number(4) != end - start - at:
        raise DamageError("its length is wrong")
    identifier = rsid if rsid not in (b"", b".") else name or b"."
    if _NO_PART_OF_AN_ID.search(identifier) or _NO_PART_OF_AN_ALLELE.search(b"".join(alleles)):
        raise DamageError("its ID or an allele is not text")
    if not alleles:
        raise DamageError("it has no alleles")
    return Head(contig.decode(errors="replace"), pos, identifier, alleles, start + at)


def inflated(block: bytes, compression: str | None) -> bytes:
    if compression is None:
        return block
    if (size := int.from_bytes(block[:4], "little")) > _MOST_BYTES:
        raise DamageError(f"it is over {_MOST_BYTES >> 20} MiB long")
    stream = isal_zlib.decompressobj() if compression == "zlib" else zstd.ZstdDecompressor()
    try:
        content = stream.decompress(memoryview(block)[4:], size + 1)
    except (IsalError, zstd.ZstdError) as error:  # type: ignore[misc]
        raise DamageError("its genotypes cannot be inflated, or fail their checksum") from error
    if len(content) != size or not stream.eof:
        raise DamageError("its genotypes inflate to the wrong length")
    return content


@contextmanager
def library_reader(file: IO[bytes]) -> Iterator[Any]:
    """By descriptor, so that the library does not open a .bgi, or need a path in UTF-8."""
    file.seek(0)
    try:
        with BgenReader(f"/dev/fd/{file.fileno()}", delay_parsing=True) as reader:
            yield reader
    except (ValueError, IndexError, RuntimeError, OverflowError, MemoryError) as error:
        raise DamageError(str(error)) from error


def read_dosages(
    room: IO[bytes], content: bytes, n_people: int, n_alleles: int, allele: int, is_sound: bool
) -> tuple[Dosages, Bytes]:
    """Everyone's dosage of one allele from 0 to 2 or NaN, and their ploidy.

    `room` is a file to work in. Content `is_sound` if it passed a checksum.
    """
    header = struct.pack("<4I4sI", 20, 20, 1, n_people, b"bgen", _UNCOMPRESSED_LAYOUT_2)
    nameless = bytes(10) + struct.pack("<H", n_alleles) + bytes(4 * n_alleles)
    room.seek(0)
    room.writelines([header, nameless, struct.pack("<I", len(content)), content])
    with library_reader(room) as reader:
        variant = next(reader)
        ploidy, is_phased = variant.ploidy, variant.is_phased
        lowest, highest = ploidy.min(), ploidy.max()
        # Three times as fast, but it hides whether the probabilities add up.
        if n_alleles == 2 and lowest > 0 and highest <= 2 and (is_sound or is_phased):
            dosages = variant.alt_dosage
            return (dosages if lowest == 2 else dosages * (3 - ploidy)), ploidy
        if highest == 0:
            return np.full(n_people, np.nan, np.float32), ploidy
        probabilities = variant.probabilities
    # The copies of the allele for each of the columns: a haploid person's, and a diploid one's.
    single = (np.arange(n_alleles) == allele).astype(np.float64)
    pairs = (
        np.tile(single, 2) if is_phased else np.add(*single[np.array(np.tril_indices(n_alleles))])
    )
    dosages = np.full(n_people, np.nan, np.float32)
    if not _weigh(probabilities, ploidy, 2 * single, pairs, 1 + is_phased, dosages):
        raise DamageError("someone's probabilities add up to more than 1")
    return dosages, ploidy


@kernel
def _weigh(
    probabilities: Any, ploidy: Bytes, single: Floats, pairs: Floats, pairs_sum: int,
    dosages: Dosages,
) -> bool:  # fmt: skip
    """Gives whether everyone's probabilities add up."""
    for person in range(len(ploidy)):
        if 1 <= ploidy[person] <= 2:
            is_diploid = ploidy[person] == 2
            dosage = total = 0.0
            for column in range(len(pairs) if is_diploid else len(single)):
                probability = probabilities[person, column]
                dosage += probability * (pairs[column] if is_diploid else single[column])
                total += abs(probability)
            if total > (pairs_sum if is_diploid else 1) + _ROUNDING:
                return False
            dosages[person] = dosage
    return True
