"""A region's test by --gene-p, kept whole so that it can be taken apart."""

import numpy as np

from spa_cli.analysis.fields import describe_result, describe_row
from spa_cli.analysis.gene_p import GeneParts, used_by_mask
from spa_cli.analysis.plan import Analysis
from spa_cli.analysis.variant_qc import Variants, carriers_of
from spa_cli.arrays import Flags, Floats, Ints
from spa_cli.regions.model import Region
from spa_cli.results.schema import Fields
from spa_cli.stats.explore.shares import part_terms
from spa_cli.stats.permutation.combination import GENE
from spa_cli.stats.permutation.engine import permute_regions
from spa_cli.stats.relatives import scored_residuals
from spa_cli.stats.scores.gene import Part
from spa_cli.stats.scores.registry import RegionScores, Scheme
from spa_cli.threads import Workers


class GeneTest:
    """Variants are named by their sites' indices. `scores` is None if there is nothing to test."""

    def __init__(self, analysis: Analysis, variants: Variants) -> None:
        self._analysis, self._variants = analysis, variants
        self._used = used_by_mask(analysis, variants, 0)
        self._parts = self._parts_of(self._used)
        self.scores = self._parts.scores if self._parts else None

    def run(self, region: Region, workers: Workers) -> Fields:
        """Gives the row of the run's table, and keeps the result and the parts, best first."""
        analysis, (trait,) = self._analysis, self._analysis.traits
        assert self._parts is not None
        assert self.scores is not None
        [(_, self.result)] = permute_regions(
            [self.scores], trait.null.shuffles, analysis.permutation, workers
        )
        self.ranked = self._parts.ranked(self.result)
        return (
            describe_row(analysis, trait, region, analysis.row_selections[0])
            | describe_result([GENE], self.result)
            | self._parts.describe_best(self.result)
        )

    def terms(self, part: Part, sites: Ints) -> Floats:
        """What each of these variants gives to the part's score."""
        every_site = np.flatnonzero(self._used.any(axis=0))
        carriers = carriers_of(self._analysis, self._variants, 0, every_site)
        residuals = scored_residuals(carriers, self._analysis.traits[0].null, Scheme())
        return part_terms(part, carriers, residuals)[np.searchsorted(every_site, sites)]

    def scores_without(self, site: int) -> RegionScores | None:
        parts = self._parts_of(self._used & (np.arange(self._used.shape[1]) != site))
        return parts.scores if parts else None

    def _parts_of(self, used: Flags) -> GeneParts | None:
        if len(sites := np.flatnonzero(used.any(axis=0))) < self._analysis.filters.min_variants:
            return None
        carriers = carriers_of(self._analysis, self._variants, 0, sites)
        return GeneParts(self._analysis, self._variants, 0, used, carriers)
