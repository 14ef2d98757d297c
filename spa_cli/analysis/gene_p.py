"""A row of `--gene-p`: one trait and region, over all its masks and cut-offs.

The p-value joins those of many parts (stats/scores/gene.py). The rest of the row describes the
part that gives most of it, and `--parts-out` describes them all.
"""

from dataclasses import replace

import numpy as np

from spa_cli.analysis.fields import describe_carriers, describe_effect
from spa_cli.analysis.plan import Analysis, Selection
from spa_cli.analysis.variant_qc import Variants
from spa_cli.arrays import Flags, Ints
from spa_cli.results import schema
from spa_cli.results.schema import Column, Fields, column_named
from spa_cli.stats.carriers import Carriers, starts_of
from spa_cli.stats.permutation.tally import Result
from spa_cli.stats.relatives import among_relatives, scored_residuals
from spa_cli.stats.scores.gene import Kind, Part, driver, gene_parts, gene_scores
from spa_cli.stats.scores.registry import Scheme

PART_COLUMNS = (
    *map(column_named, ("trait", "region")),
    Column("part", str),
    *map(column_named, ("mask", "max_maf", "max_mac")),
    Column("variant", str),
    *map(column_named, ("n_variants", "n_carriers", "n_cocarriers", "mac")),
    *map(column_named, ("n_case_carriers", "n_control_carriers")),
    Column("share", float, ".6g"),
    Column("score", float, ".10g"),
    *map(column_named, ("p", "p_low", "p_high")),
    Column("method", str),
    Column("format_version", int),  # the table's .json is not always written
)


def used_by_mask(analysis: Analysis, variants: Variants, trait: int) -> Flags:
    """Masks × sites, at the largest cut-off."""
    used = np.zeros((len(analysis.masks), len(variants.sites)), np.bool_)
    for mask, own in enumerate(used):
        own[variants.used(trait, Selection(mask, analysis.filters.max_maf[-1]))] = True
    return used


class GeneParts:
    """`carriers` are those of the variants that any mask uses."""

    def __init__(
        self, analysis: Analysis, variants: Variants, trait: int, used: Flags, carriers: Carriers
    ) -> None:
        sites, filters = np.flatnonzero(used.any(axis=0)), analysis.filters
        self._masks, self._trait, self._carriers = analysis.masks, analysis.traits[trait], carriers
        self._sites, self._indices = variants.sites, sites
        shuffle = self._trait.null.shuffles[Scheme()]
        cutoffs = variants.mac[trait, sites], filters.max_maf, filters.max_mac
        self.parts = gene_parts(carriers, used[:, sites], *cutoffs, shuffle.skewness)
        self.scores = None
        if self.parts:
            self.scores = among_relatives(
                gene_scores(carriers, self.parts), carriers, self._trait.null
            )

    @property
    def size(self) -> int:
        """Grows with the memory held beside the scores, in entries."""
        return 2 * len(self._carriers.rows) + 10 * len(self._sites)

    def ranked(self, result: Result) -> list[Part]:
        """First the part that gives most of the p-value."""
        return sorted(
            self.parts, key=lambda part: result.estimates[part.name].p / self._share(part)
        )

    def describe_best(self, result: Result) -> Fields:
        best = self.ranked(result)[0]
        fields, carriers = self._describe(best)
        alleles = (
            carriers.alleles_carried if best.members is None else np.ones(len(carriers.people))
        )
        fields |= {"best_part": best.kind, "best_variant": fields.pop("variant")}
        return fields | describe_effect(self._trait.effects.estimate(carriers.people, alleles))

    def lines(self, region: str, result: Result) -> str:
        """For --parts-out."""
        lines = []
        for part in self.ranked(result):
            estimate = result.estimates[part.name]
            fields = self._describe(part)[0] | {
                "trait": self._trait.name,
                "region": region,
                "part": part.kind,
                "share": self._share(part),
                "score": result.scores[part.name],
                "p": estimate.p,
                "p_low": estimate.low,
                "p_high": estimate.high,
                "method": estimate.method,
                "format_version": schema.FORMAT_VERSION,
            }
            lines.append(
                "\t".join(each.text(fields.get(each.name)) for each in PART_COLUMNS) + "\n"
            )
        return "".join(lines)

    def _share(self, part: Part) -> float:
        assert self.scores is not None
        return self.scores.shares[part.name]

    def _describe(self, part: Part) -> tuple[Fields, Carriers]:
        """Also gives the carriers that it counts: of its one variant, or its members, or all."""
        carriers, variants, name = self._carriers, part.variants, None
        if part.kind == Kind.SINGLE_VARIANT:
            residuals = scored_residuals(carriers, self._trait.null, Scheme())
            variants = np.array([driver(carriers, part, residuals)])
            (name,) = self._sites.take(self._indices[variants]).names
        own = _restricted(carriers, variants, part.members)
        fields = {
            "mask": self._masks[part.mask].name,
            "max_maf": part.max_maf,
            "max_mac": part.max_mac,
            "variant": name,
        }
        return fields | describe_carriers(own, self._trait), own


def _restricted(carriers: Carriers, variants: Ints, members: Flags | None) -> Carriers:
    """Some variants' entries in some people, without the people and variants that have none."""
    chosen = np.zeros(carriers.n_variants, np.bool_)
    chosen[variants] = True
    kept = chosen[carriers.variants]
    if members is not None:
        kept &= members[carriers.rows]
    sizes = np.bincount(carriers.variants[kept], minlength=carriers.n_variants)
    carries = np.bincount(carriers.rows[kept], minlength=len(carriers.people)) > 0
    return replace(
        carriers,
        people=carriers.people[carries],
        starts=starts_of(sizes[sizes > 0]),
        rows=(np.cumsum(carries, dtype=np.int32) - 1)[carriers.rows[kept]],
        copies=carriers.copies[kept],
        maf=carriers.maf[sizes > 0],
        weights=None,
    )
