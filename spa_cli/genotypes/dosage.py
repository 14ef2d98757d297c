"""Turns dosages into calls, because SPA's cells need carriers. The rule is PLINK 2's.

A dosage within the threshold of 0, 1 or 2 is that call. Any other is *uncertain*: it counts as
missing, but its code keeps the nearest whole number, so that the loss can be reported.
"""

import math

import numpy as np
from numpy.typing import NDArray

from spa_cli.arrays import Ints
from spa_cli.compiled import inlined, kernel
from spa_cli.genotypes.block import CallMatrix
from spa_cli.genotypes.model import MISSING, UNCERTAIN

Dosages = NDArray[np.float32]
UNITS = 16384  # PLINK 2 holds a dosage in these units. Rounding alike settles ties alike.


@inlined
def hard_call(dosage: float, threshold: float) -> int:
    """The code for a dosage from 0 to 2. Double a haploid one first."""
    if math.isnan(dosage):
        return MISSING
    units = int(dosage * UNITS + 0.5)
    nearest = (units + UNITS // 2) // UNITS
    is_certain = abs(units - nearest * UNITS) <= int(threshold * UNITS)
    return nearest if is_certain else UNCERTAIN + nearest


@kernel
def append_calls(
    dosages: Dosages, steps: int, threshold: float, indices: Ints, calls: CallMatrix, count: int
) -> int:
    """List the calls other than 0 from `count` on, and give the new count. -9 is missing.

    The file holds a dosage as a whole number of 1 / `steps`, which 32-bit floats have blurred.
    """
    _, _, people, codes = calls
    half = max(steps // 2 - 1, 0)  # PLINK 2 rounds down what is within a step of a half
    for column in range(len(dosages)):
        if dosages[column] != 0 and indices[column] >= 0:
            code = MISSING
            if -0.5 < dosages[column] < 2.5:
                stored = int(np.float64(dosages[column]) * steps + 0.5)
                code = hard_call((stored * UNITS + half) // steps / UNITS, threshold)
            people[count], codes[count] = indices[column], code
            count += code != 0
    return count
