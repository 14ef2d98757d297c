"""Scores whose cells are single variants, or the region as a whole."""

import numpy as np

from spa_cli.stats.carriers import Carriers, starts_of, sum_by
from spa_cli.stats.forms import Cells, Forms, add, squares
from spa_cli.stats.scores.model import Design, NoScoreError, weights_or_ones


def allele_cells(carriers: Carriers) -> Cells:
    """D_i, the sum of copies × residual for each variant."""
    return Cells(carriers.starts, carriers.rows, carriers.copies)


def carrier_cells(carriers: Carriers) -> Cells:
    """S_i, the sum of residuals over each variant's carriers."""
    return Cells.plain(carriers.starts, carriers.rows)


def i1(carriers: Carriers, design: Design) -> Forms:
    """The paper counts alleles for a binary trait, and averages over carriers otherwise."""
    weights = weights_or_ones(carriers)
    if design.binary:
        return squares(allele_cells(carriers), weights**2)
    copies_each = carriers.allele_counts / np.maximum(carriers.sizes, 1)
    return squares(carrier_cells(carriers), (weights * copies_each) ** 2)


def cocarrier(carriers: Carriers, design: Design) -> Forms:
    has_several = carriers.variants_carried > 1
    if not has_several.any():
        raise NoScoreError("no_cocarriers")
    return squares(allele_cells(carriers.among(has_several)), weights_or_ones(carriers) ** 2)


def burden(carriers: Carriers, design: Design) -> Forms:
    weighted = weights_or_ones(carriers)[carriers.variants] * carriers.copies
    return squares(Cells.single(sum_by(carriers.rows, weighted, len(carriers.people))))


def cmc(carriers: Carriers, design: Design) -> Forms:
    return squares(Cells.single(np.ones(len(carriers.people))))


def pr(carriers: Carriers, design: Design) -> Forms:
    """Residuals add up to 0, so the non-carriers' cell is minus the sum over all carriers."""
    starts, entries = carriers.entries_by_carrier()
    calls = (2 * carriers.variants + (carriers.copies > 1)).astype(np.int32)[entries].tobytes()
    bounds = (4 * starts).tolist()
    known: dict[bytes, int] = {}
    genotypes = np.array(
        [
            known.setdefault(calls[bounds[row] : bounds[row + 1]], len(known))
            for row in range(len(carriers.people))
        ]
    )
    alike = Cells.plain(starts_of(np.bincount(genotypes)), np.argsort(genotypes, kind="stable"))
    return add([squares(alike), cmc(carriers, design)])
