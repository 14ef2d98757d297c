"""Turns dosages into calls, because SPA's cells need carriers. The rule is PLINK 2's.

A dosage within the threshold of 0, 1 or 2 is that call. Any other is *uncertain*: it counts as
missing, but its code keeps the nearest whole number, so that the loss can be reported.
"""

import math

from spa_cli.arrays import Bytes, Floats, Ints
from spa_cli.compiled import inlined, kernel
from spa_cli.genotypes.model import MISSING, UNCERTAIN

_ONE = 16384  # PLINK 2 holds a dosage in these units. Rounding alike settles ties alike.


@inlined
def hard_call(dosage: float, threshold: float) -> int:
    """The code for a dosage from 0 to 2. Double a haploid one first."""
    if math.isnan(dosage):
        return MISSING
    units = int(dosage * _ONE + 0.5)
    nearest = (units + _ONE // 2) // _ONE
    is_certain = abs(units - nearest * _ONE) <= int(threshold * _ONE)
    return nearest if is_certain else UNCERTAIN + nearest


@kernel
def append_calls(
    dosages: Floats, threshold: float, indices: Ints, people: Ints, codes: Bytes, count: int
) -> int:
    """List the calls other than 0 from `count` on, and give the new count. -9 is missing."""
    for column in range(len(dosages)):
        if dosages[column] != 0 and indices[column] >= 0:
            dosage = dosages[column]
            code = hard_call(dosage, threshold) if -0.5 < dosage < 2.5 else MISSING
            people[count], codes[count] = indices[column], code
            count += code != 0
    return count
