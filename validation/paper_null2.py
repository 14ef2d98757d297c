"""The power of `gxe_global` under null2, by a route that shares no code with the program."""

from functools import cache

import numpy as np
from scipy.stats import gamma

_ODDS = np.array([1, 2]) / 99  # of disease, without and with the exposure, which half have
_REPLICATES = 50_000


@cache
def direct_power(samples: int, alpha: float) -> float:
    """Draws allele counts rather than people, and matches a gamma to the permuted moments."""
    rng = np.random.default_rng(1)
    risks = _ODDS / (1 + _ODDS)
    maf = rng.uniform(1e-4, 1e-2, (_REPLICATES, 1, 20))
    in_cases, in_controls = (
        rng.binomial(
            2 * rng.multinomial(samples // 2, share / share.sum(), (_REPLICATES, 1)).mT, maf
        )
        for share in (risks, 1 - risks)
    )
    alleles = in_cases + in_controls
    score = np.sum((in_cases - in_controls) ** 2 / 4, axis=(1, 2))
    mean = np.sum(alleles / 4, axis=(1, 2))
    variance = np.sum(alleles * (alleles - 1) / 8, axis=(1, 2))
    return float(np.mean(gamma.sf(score, mean**2 / variance, scale=variance / mean) <= alpha))
