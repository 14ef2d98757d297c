"""Every score, straight from its definition, on a dense people × variants matrix `g`."""

from itertools import combinations, product

import numpy as np
from scipy.stats import beta


def i1(g, r, binary, w):
    total = 0.0
    for counts, weight in zip(g.T, w, strict=True):
        if counts.any():
            mean = np.average(r, weights=counts) if binary else r[counts > 0].mean()
            total += (weight * counts.sum() * mean) ** 2
    return total


def tuples(g, r, order):
    total = 0.0
    for chosen in combinations(range(g.shape[1]), order):
        carries = g[:, chosen] > 0
        for pattern in product([False, True], repeat=order):
            cell = (carries == pattern).all(axis=1)
            if any(pattern) and cell.any():
                total += (carries.any(axis=1).sum() * r[cell].mean()) ** 2
    return total


def pr(g, r):
    return sum(r[(g == genotype).all(axis=1)].sum() ** 2 for genotype in np.unique(g, axis=0))


def score(name, g, r, binary, levels=None, weights=None):
    w = np.ones(g.shape[1]) if weights is None else weights
    b = beta.pdf(g.mean(axis=0) / 2, 1, 25) if weights is None else weights
    inside = [] if levels is None else [levels == level for level in np.unique(levels)]
    several = (g > 0).sum(axis=1) > 1
    return {
        "i1": lambda: i1(g, r, binary, w),
        "i2": lambda: tuples(g, r, 2),
        "i3": lambda: tuples(g, r, 3),
        "pr": lambda: pr(g, r),
        "gxe": lambda: sum(i1(g[people], r[people], binary, w) for people in inside),
        "gxe_global": lambda: sum(i1(g[people], r[people], binary, w) for people in inside),
        "gxgxe": lambda: sum(tuples(g[people], r[people], 2) for people in inside),
        "burden": lambda: (r @ g @ w) ** 2,
        "cocarrier": lambda: np.sum((w * (r[several] @ g[several])) ** 2),
        "cmc": lambda: r[g.any(axis=1)].sum() ** 2,
        "skat": lambda: np.sum((b * (r @ g)) ** 2),
        "skatint": lambda: r @ (1 + (g * b**2) @ g.T) ** 2 @ r,
    }[name]()


QUADRATIC = [
    "i1", "i2", "i3", "pr", "gxe", "gxe_global", "gxgxe", "burden", "cocarrier", "cmc", "skat",
    "skatint",
]  # fmt: skip
