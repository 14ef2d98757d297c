"""From a variant's calls to its minor allele, among one trait's people."""

from typing import NamedTuple

import numpy as np

from spa_cli.arrays import Flags, Ints
from spa_cli.compiled import brief_kernel
from spa_cli.genotypes.model import HALF_ALT, HALF_OTHER, MISSING, Calls

# Copies of the minor allele for each call code, where that allele is ALT and where it is not.
_MINOR_COPIES = np.zeros((2, 6), np.int64)
_MINOR_COPIES[0, [1, 2, HALF_ALT]] = 1, 2, 1
_MINOR_COPIES[1, [1, 0, HALF_OTHER]] = 1, 2, 1


class Frequency(NamedTuple):
    mac: int
    maf: float  # 0 where nobody is called
    flipped: bool  # ALT is the major allele
    missing: int
    missing_cases: int


class Subset:
    """The people of the cohort who are analysed for one trait."""

    def __init__(self, people: Ints, cohort_size: int, cases: Flags | None = None) -> None:
        self.size = len(people)
        self._places = np.full(cohort_size, -1, np.int32)
        self._places[people] = np.arange(self.size)
        self._cases = np.zeros(self.size, np.bool_) if cases is None else cases

    def frequency(self, calls: Calls) -> Frequency:
        alt, other, missing, missing_cases = _count(*calls, self._places, self._cases)
        mac, called = min(alt, other), self.size - missing
        return Frequency(mac, mac / (2 * called or 1), alt > other, missing, missing_cases)

    def carriers(self, calls: Calls, flipped: bool) -> tuple[Ints, Ints]:
        """The minor allele's carriers, in ascending order, and their copies."""
        copies_of = _MINOR_COPIES[int(flipped)]
        if copies_of[calls.baseline]:
            copies = copies_of[self.codes(calls)]
            people = np.flatnonzero(copies)
            return people, copies[people]
        return _list_carriers(calls.people, calls.codes, self._places, copies_of)

    def codes(self, calls: Calls) -> Ints:
        """Everyone's call code."""
        codes = np.full(len(self._places), calls.baseline, np.uint8)
        codes[calls.people] = calls.codes
        return codes[self._places >= 0]


@brief_kernel
def _count(
    baseline: int, people: Ints, codes: Ints, places: Ints, cases: Flags
) -> tuple[int, int, int, int]:
    """Known copies of ALT and of other alleles, missing calls, and missing calls of cases."""
    counts = np.zeros(6, np.int64)
    counts[baseline] = len(cases)
    missing_cases = 0
    for entry in range(len(people)):
        place = places[people[entry]]
        if place >= 0:
            counts[baseline] -= 1
            counts[codes[entry]] += 1
            missing_cases += codes[entry] == MISSING and cases[place]
    alt = counts[1] + 2 * counts[2] + counts[HALF_ALT]
    other = counts[1] + 2 * counts[0] + counts[HALF_OTHER]
    return alt, other, counts[MISSING], missing_cases


@brief_kernel
def _list_carriers(people: Ints, codes: Ints, places: Ints, copies_of: Ints) -> tuple[Ints, Ints]:
    packed = np.empty(len(people), np.int32)  # 4 × place + copies, so that one sort orders both
    count = 0
    for entry in range(len(people)):
        if places[people[entry]] >= 0 and copies_of[codes[entry]]:
            packed[count] = 4 * places[people[entry]] + copies_of[codes[entry]]
            count += 1
    packed = np.sort(packed[:count])
    return packed >> 2, packed & 3
