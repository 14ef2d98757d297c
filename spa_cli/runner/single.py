"""Tests one region held in arrays, by the rules and the code of a run."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from spa_cli.errors import DataError
from spa_cli.genome import Span
from spa_cli.genotypes.model import MISSING, Calls, Site, SiteFilter, Variant
from spa_cli.output.table import Table, columns
from spa_cli.regions.model import Mask, Member
from spa_cli.runner.analysis import Analysis
from spa_cli.runner.array_traits import as_numbers, trait_from_arrays
from spa_cli.runner.batches import analyse
from spa_cli.runner.resources import allowed_cores
from spa_cli.runner.traits import model_trait
from spa_cli.settings import Settings
from spa_cli.stats.weights import FREQUENCY_WEIGHTS
from spa_cli.stats.workers import Workers


class MatrixRegion:
    """A matrix of ALT counts as both a cohort and its one region: column j lies at position j."""

    name = "region"
    portable = True

    def __init__(self, genotypes: Any, weights: Any) -> None:
        self.matrix = as_numbers(genotypes, "genotypes")
        if self.matrix.ndim != 2 or not self.matrix.size:
            raise DataError("genotypes must have a row for each person and a column a variant.")
        if not (np.isin(self.matrix, (0, 1, 2)) | np.isnan(self.matrix)).all():
            raise DataError("genotypes must be 0, 1 or 2, with NaN for a missing call.")
        self.chromosomes = {"1": "1"}
        self.spans = [Span("1", 0, self.matrix.shape[1] - 1)]
        self._weights = None if weights is None else as_numbers(weights, "weights")
        if self._weights is not None and not (
            self._weights.shape == self.matrix.shape[1:]
            and np.all(np.isfinite(self._weights) & (self._weights >= 0))
        ):
            raise DataError("weights must hold a finite number, 0 or more, for each variant.")

    def member(self, site: Site) -> Member:
        return Member(weight=None if self._weights is None else self._weights[site.pos])

    def absent(self, found: Sequence[Site]) -> Sequence[str]:
        return ()

    def sites(self, spans: Sequence[Span] | None = None) -> Iterator[Site]:
        return (Site("1", column, "REF", "ALT") for column in range(self.matrix.shape[1]))

    def variants(self, spans: Sequence[Span], wanted: SiteFilter) -> Iterator[Variant]:
        for site in filter(wanted, self.sites()):
            codes = np.nan_to_num(self.matrix[:, site.pos], nan=MISSING).astype(np.uint8)
            people = np.flatnonzero(codes).astype(np.int32)
            yield Variant(site, Calls(0, people, codes[people]))

    def size(self, spans: Sequence[Span]) -> float:
        return self.matrix.size

    def close(self) -> None:
        """Nothing is open."""


def analyse_arrays(
    genotypes: Any, columns_by_role: Mapping[str, Any], weights: Any, settings: Settings
) -> Table:
    """`columns_by_role` holds the trait, the covariates, the strata and the environment."""
    named = isinstance(weights, str)
    if named and weights not in FREQUENCY_WEIGHTS:
        raise DataError(f"weights must be 'beta', 'mb' or an array, not '{weights}'.")
    region = MatrixRegion(genotypes, None if named else weights)
    size = len(region.matrix)
    trait = trait_from_arrays(columns_by_role, size, settings.samples.trait_type)
    analysis = Analysis(
        cohort=region,
        traits=[model_trait(trait, size, settings.model)],
        masks=[Mask("all")],
        tests=settings.model.tests,
        filters=settings.filters,
        permutation=settings.permutation,
        weights=weights if named or weights is None else "array",
        set_aside=frozenset(),
        lists_variants=False,
    )
    with Workers(settings.run.threads or allowed_cores()) as workers:
        (report,) = analyse(analysis, [region], workers)
    return Table.ranked(columns(settings.model.tests), report.rows)
