"""Builds sparse calls from what the scanning kernels and the libraries produce."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from spa_cli.arrays import Bytes, Ints
from spa_cli.genotypes.model import Calls


def from_dense(codes: Bytes) -> Calls:
    """From a code for everyone in the cohort."""
    baseline = 2 if 2 * np.count_nonzero(codes == 2) > len(codes) else 0
    people = np.flatnonzero(codes != baseline)
    return Calls(baseline, people.astype(np.int32), codes[people])


def to_dense(calls: Calls, n_people: int) -> Bytes:
    codes = np.full(n_people, calls.baseline, np.uint8)
    codes[calls.people] = calls.codes
    return codes


def split_scan(people: Ints, codes: Bytes, bounds: Ints, n_people: int) -> Iterator[Calls]:
    """The calls of each variant, from a kernel that listed all who do not have the code 0.

    Each is a copy, so that keeping a rare variant does not keep its common neighbours.
    """
    for start, end in pairwise(bounds.tolist()):
        calls = Calls(0, people[start:end].copy(), codes[start:end].copy())
        yield from_dense(to_dense(calls, n_people)) if 2 * (end - start) > n_people else calls
