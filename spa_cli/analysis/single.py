"""Tests one region held in arrays, by the rules and the code of a run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from spa_cli.analysis.analysis import Analysis
from spa_cli.analysis.array_traits import as_numbers, trait_from_arrays
from spa_cli.analysis.batches import analyse
from spa_cli.analysis.held import HeldCohort
from spa_cli.analysis.traits import model_trait
from spa_cli.arrays import Floats
from spa_cli.cores import allowed_cores
from spa_cli.errors import DataError
from spa_cli.genome import Span
from spa_cli.genotypes.model import MISSING, Calls, Site, Variant
from spa_cli.regions.model import Mask, Member
from spa_cli.results.schema import Schema
from spa_cli.results.table import Table
from spa_cli.settings import Settings
from spa_cli.stats.carriers import FREQUENCY_WEIGHTS
from spa_cli.threads import Workers


@dataclass(frozen=True)
class _Columns:
    """The region of all the matrix's columns. Column j lies at position j."""

    spans: tuple[Span, ...]
    weights: Floats | None
    name: str = "region"

    def member(self, site: Site) -> Member:
        return Member(weight=None if self.weights is None else self.weights[site.pos])

    def absent(self, found: Sequence[Site]) -> Sequence[str]:
        return ()


def _variants(genotypes: Any) -> tuple[list[Variant], int]:
    """Also gives the number of people."""
    matrix = as_numbers(genotypes, "genotypes")
    if matrix.ndim != 2 or not matrix.size:
        raise DataError("genotypes must have a row for each person and a column a variant.")
    if not (np.isin(matrix, (0, 1, 2)) | np.isnan(matrix)).all():
        raise DataError("genotypes must be 0, 1 or 2, with NaN for a missing call.")
    variants = []
    for column, counts in enumerate(matrix.T):
        codes = np.nan_to_num(counts, nan=MISSING).astype(np.uint8)
        people = np.flatnonzero(codes).astype(np.int32)
        variants.append(Variant(Site("1", column, "REF", "ALT"), Calls(0, people, codes[people])))
    return variants, len(matrix)


def _own_weights(weights: Any, n_variants: int) -> Floats | None:
    if weights is None or (isinstance(weights, str) and weights in FREQUENCY_WEIGHTS):
        return None
    numbers = as_numbers(weights, "weights, unless 'beta' or 'mb',")
    if numbers.shape != (n_variants,) or not np.all(np.isfinite(numbers) & (numbers >= 0)):
        raise DataError("weights must hold a finite number, 0 or more, for each variant.")
    return numbers


def analyse_arrays(
    genotypes: Any, columns_by_role: Mapping[str, Any], weights: Any, settings: Settings
) -> Table:
    """`columns_by_role` holds the trait, the covariates, the strata and the environment."""
    variants, size = _variants(genotypes)
    region = _Columns((Span("1", 0, len(variants) - 1),), _own_weights(weights, len(variants)))
    trait = trait_from_arrays(columns_by_role, size, settings.samples.trait_type)
    with threadpool_limits(1):  # as in a run, whose last bits would otherwise differ
        model = model_trait(trait, size, settings.model)
    analysis = Analysis(
        cohort=HeldCohort({"1": "1"}, {region.spans: variants}),
        traits=[model],
        masks=[Mask("all")],
        tests=settings.model.tests,
        filters=settings.filters,
        permutation=settings.permutation,
        weights=weights if region.weights is None else "array",
        set_aside=frozenset(),
        lists_variants=False,
    )
    with Workers(settings.run.threads or allowed_cores()) as workers:
        (report,) = analyse(analysis, [region], workers)
    return Table.ranked(Schema(settings.model.tests).names, report.rows)
