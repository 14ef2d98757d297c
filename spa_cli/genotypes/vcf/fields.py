"""From the FORMAT fields of a record's calls to their codes, for text and for BCF alike.

Each encoding says where a record's fields lie, and lists the calls that may be anything but
reference calls. Only those are read here.
"""

from spa_cli.arrays import Bytes, Ints
from spa_cli.compiled import inlined, kernel
from spa_cli.genotypes.block import CallMatrix
from spa_cli.genotypes.model import HALF_ALT, HALF_OTHER, MISSING
from spa_cli.genotypes.simd import below, word_at
from spa_cli.genotypes.sites import END, LAST_POSITION, POS

FINE, MALFORMED, POLYPLOID, UNKNOWN_ALLELE = range(4)
# A site's key is its record's row of `Records.table`, and then these.
ALLELE, LAST_ALLELE, BATCH = range(POS + 1, POS + 4)
# A field's layout. In text, FIRST is how many fields precede it, or -1, and the others are 0. In
# a BCF it is where the first person's values start, and each person has STRIDE bytes of them.
FIRST, STRIDE, WIDTH = range(3)
_UNCALLED, _ABSENT = -1, -2  # an allele that is '.', and the second allele of a haploid call
_TAB, _DOT, _SLASH, _ZERO, _NINE, _COLON, _BAR = b"\t./09:|"


@inlined
def unsigned(data: Bytes, at: int, n_bytes: int) -> int:
    return below(word_at(data, at), 8 * n_bytes)


@inlined
def _written_allele(data: Bytes, at: int) -> tuple[int, int]:
    """An allele number and the offset after it, which is `at` itself if there is none."""
    if data[at] == _DOT:
        return _UNCALLED, at + 1
    number = 0
    while _ZERO <= data[at] <= _NINE and number <= LAST_POSITION:
        number = 10 * number + int(data[at]) - _ZERO
        at += 1
    return number, at


@inlined
def _is_separator(byte: int) -> bool:
    return (byte == _SLASH) | (byte == _BAR)


@inlined
def _written_call(data: Bytes, at: int, end: int, to_skip: int) -> tuple[int, int, int]:
    """A fault and the two allele numbers."""
    while to_skip and at < end and data[at] != _TAB:
        to_skip -= data[at] == _COLON
        at += 1
    if to_skip:  # a person's last fields may be left out
        return FINE, _UNCALLED, _UNCALLED
    at += _is_separator(data[at])  # VCF 4.4 may give the first allele's phase
    first, after = _written_allele(data, at)
    second = _ABSENT
    if after > at and _is_separator(data[after]):
        at = after + 1
        second, after = _written_allele(data, at)
    if after > at and _is_separator(data[after]):
        return POLYPLOID, first, second
    whole = after > at and (after == end or data[after] == _TAB or data[after] == _COLON)
    return FINE if whole else MALFORMED, first, second


@inlined
def _stored_allele(data: Bytes, at: int, width: int) -> int:
    """Stored as 2 * (allele + 1) + phase. The two lowest integers mean 'missing' and 'no more'."""
    value, lowest = unsigned(data, at, width), 1 << 8 * width - 1
    return (value >> 1) - 1 if value < lowest else lowest - value + _UNCALLED


@inlined
def _stored_call(data: Bytes, at: int, stride: int, width: int) -> tuple[int, int, int]:
    first = _stored_allele(data, at, width)
    second = _stored_allele(data, at + width, width) if stride > width else _ABSENT
    if stride > 2 * width and _stored_allele(data, at + 2 * width, width) != _ABSENT:
        return POLYPLOID, first, second
    return MALFORMED if min(first, second) < _ABSENT else FINE, first, second


@inlined
def _code(first: int, second: int, allele: int, half_is_haploid: int) -> int:
    """The code, for one ALT, of a call with these two allele numbers."""
    copies = int(first == allele) + int(second == allele)
    if first >= 0 and second >= 0:
        return copies
    if first < 0 and second < 0:
        return MISSING
    if second == _ABSENT or half_is_haploid:
        return 2 * copies
    return HALF_ALT if copies else HALF_OTHER


@kernel
def code_calls(
    data: Bytes, keys: Ints, layouts: Ints, indices: Ints, haploid: bool, offsets: Ints,
    calls: CallMatrix,
) -> tuple[int, int, int]:  # fmt: skip
    """Turns the listed columns into entries. Gives the sites done, and any fault and its column."""
    _, starts, people, codes = calls
    count = end = 0
    for site in range(len(layouts)):
        start, end, gt = end, starts[site + 1], layouts[site]
        for entry in range(start, end):
            column, at = people[entry], offsets[entry]
            if gt[WIDTH]:
                fault, first, second = _stored_call(data, at, gt[STRIDE], gt[WIDTH])
            else:
                fault, first, second = _written_call(data, at, keys[site, END], gt[FIRST])
            if fault or max(first, second) > keys[site, LAST_ALLELE]:
                return site, fault or UNKNOWN_ALLELE, column
            code = _code(first, second, keys[site, ALLELE], haploid)
            people[count], codes[count] = indices[column], code
            count += (code != 0) & (indices[column] >= 0)
        starts[site + 1] = count
    return len(layouts), FINE, 0
