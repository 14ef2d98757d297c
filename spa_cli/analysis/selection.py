"""Reads a region's variants and decides, for each trait, which of them count."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from spa_cli.analysis.alleles import Frequency
from spa_cli.analysis.analysis import Analysis
from spa_cli.analysis.traits import TraitModel
from spa_cli.arrays import Floats
from spa_cli.errors import DataError
from spa_cli.genome import chromosome_key, chromosome_order
from spa_cli.genotypes.model import Calls, Site
from spa_cli.regions.model import Mask, Member, Region
from spa_cli.stats.carriers import FREQUENCY_WEIGHTS, Carriers

MAX_VARIANTS = 50_000  # usable ones, in one region
USED = "used"
_RARE_ENOUGH = {USED, "no_weight", "duplicate"}  # for the loosest cut-off
_WEIGHT_RANGE = 1e-50, 1e50  # `skatint` takes fourth powers, which must fit a float


class Candidate(NamedTuple):
    """A variant of a region, with its frequency and its status for each trait."""

    site: Site
    member: Member
    calls: Calls | None  # let go where no trait uses them
    frequencies: Sequence[Frequency]
    statuses: Sequence[str]  # at the loosest cut-off, in any mask
    repeats: frozenset[tuple[int, str]] = frozenset()  # the traits and masks that have it already

    def status(self, trait: int, mask: Mask, max_maf: float) -> str:
        if not mask.admits(self.member):
            return "not_in_mask"
        status = self.statuses[trait]
        if status in _RARE_ENOUGH and self.frequencies[trait].maf > max_maf:
            return "too_common"
        return "duplicate" if (trait, mask.name) in self.repeats else status


@dataclass(frozen=True)
class LoadedRegion:
    region: Region
    candidates: Sequence[Candidate]  # by position and alleles
    past_limit: bool = False

    @property
    def size(self) -> int:
        """Grows with the memory held, in entries."""
        return sum(
            30 * len(candidate.statuses) + (len(candidate.calls.people) if candidate.calls else 0)
            for candidate in self.candidates
        )

    def used(self, trait: int, mask: Mask, max_maf: float) -> list[Candidate]:
        return [each for each in self.candidates if each.status(trait, mask, max_maf) == USED]


def load_region(analysis: Analysis, region: Region) -> LoadedRegion:
    candidates = []
    usable = 0
    members = analysis.cohort.variants(region.spans, lambda site: region.member(site) is not None)
    for site, calls in members:
        candidate = _judge(analysis, site, region.member(site) or Member(), calls)
        candidates.append(candidate)
        usable += candidate.calls is not None
        if usable > MAX_VARIANTS:
            return LoadedRegion(region, [], past_limit=True)
    candidates.sort(key=_place)
    by_name = (_settle(analysis, list(alike)) for _, alike in groupby(candidates, _place))
    return LoadedRegion(region, [each for alike in by_name for each in alike])


def carriers_of(analysis: Analysis, trait: int, used: Sequence[Candidate]) -> Carriers:
    subset = analysis.traits[trait].subset
    lists = [
        subset.carriers(each.calls, each.frequencies[trait].flipped) for each in used if each.calls
    ]
    maf = np.array([each.frequencies[trait].maf for each in used])
    people, copies = zip(*lists, strict=True)
    carriers = Carriers.from_lists(people, copies, maf, subset.size)
    if analysis.weights is None:
        return carriers
    if analysis.weights in FREQUENCY_WEIGHTS:
        return replace(carriers, weights=FREQUENCY_WEIGHTS[analysis.weights](maf))
    return replace(carriers, weights=_given_weights(used))


def _given_weights(used: Sequence[Candidate]) -> Floats:
    weights = np.array([each.member.weight for each in used], np.float64)
    (least, most), largest = _WEIGHT_RANGE, weights.max()
    if largest and not least <= largest <= most:
        raise DataError(
            f"--weights: {used[int(weights.argmax())].site.name} has the weight {largest:g}, and a "
            f"region's largest must be 0 or from {least:g} to {most:g}. Rescale the weights."
        )
    return weights


def _judge(analysis: Analysis, site: Site, member: Member, calls: Calls) -> Candidate:
    frequencies = [trait.subset.frequency(calls) for trait in analysis.traits]
    statuses = [
        _status(analysis, site, member, trait, frequency)
        for trait, frequency in zip(analysis.traits, frequencies, strict=True)
    ]
    return Candidate(site, member, calls if USED in statuses else None, frequencies, statuses)


def _status(
    analysis: Analysis, site: Site, member: Member, trait: TraitModel, frequency: Frequency
) -> str:
    filters = analysis.filters
    if not any(mask.admits(member) for mask in analysis.masks):
        return "not_in_mask"
    if not site.passed and not filters.keep_filtered:
        return "failed_filter"
    if analysis.set_aside and site.name in analysis.set_aside:
        return "in_null_model"
    if frequency.missing / trait.subset.size > filters.max_missing:
        return "too_missing"
    if frequency.mac == 0:
        return "monomorphic"
    if frequency.maf > filters.max_maf[-1]:
        return "too_common"
    if member.weight is None and analysis.weights and analysis.weights not in FREQUENCY_WEIGHTS:
        return "no_weight"
    return USED


def _place(candidate: Candidate) -> tuple[object, ...]:
    site = candidate.site
    return chromosome_order(chromosome_key(site.chrom)), site.pos, site.ref, site.alt


def _settle(analysis: Analysis, alike: list[Candidate]) -> list[Candidate]:
    """Order the records of one name by content. An exact repeat would forge co-carriers.

    Repeats are told for each trait and mask, so that no row depends on the others in the run.
    """
    if len(alike) == 1:
        return alike

    def calls_of(each: Candidate) -> list[bytes]:
        return [
            trait.subset.codes(each.calls).tobytes() if each.calls and status == USED else b""
            for trait, status in zip(analysis.traits, each.statuses, strict=True)
        ]

    def content(each: Candidate) -> tuple[object, ...]:
        member = -(each.member.weight or 0), sorted(each.member.labels)
        return member, calls_of(each), each.frequencies, each.statuses, each.site.id

    settled = []
    taken: set[tuple[int, str, bytes]] = set()
    for each in sorted(alike, key=content):
        masks = [mask.name for mask in analysis.masks if mask.admits(each.member)]
        uses = {
            (trait, mask, calls)
            for trait, calls in enumerate(calls_of(each))
            for mask in masks
            if calls
        }
        repeats = frozenset(use[:2] for use in uses & taken)
        taken |= uses
        statuses = [
            "duplicate" if masks and all((trait, mask) in repeats for mask in masks) else status
            for trait, status in enumerate(each.statuses)
        ]
        settled.append(each._replace(statuses=statuses, repeats=repeats))
    return settled
