"""Reads a region's variants and decides, for each trait, which of them count."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from spa_cli.genome import chromosome_key, chromosome_order
from spa_cli.genotypes.model import Calls, Site
from spa_cli.regions.model import Mask, Member, Region
from spa_cli.runner.alleles import Frequency
from spa_cli.runner.analysis import Analysis
from spa_cli.runner.traits import TraitModel
from spa_cli.stats.carriers import Carriers
from spa_cli.stats.weights import FREQUENCY_WEIGHTS

MAX_VARIANTS = 50_000  # usable ones, in one region
USED = "used"


class Candidate(NamedTuple):
    """A variant of a region, with its frequency and its status for each trait."""

    site: Site
    member: Member
    calls: Calls | None  # let go where no trait uses them
    frequencies: Sequence[Frequency]
    statuses: Sequence[str]  # at the loosest cut-off, in any mask

    def status(self, trait: int, mask: Mask, max_maf: float) -> str:
        if not mask.admits(self.member):
            return "not_in_mask"
        if self.statuses[trait] == USED and self.frequencies[trait].maf > max_maf:
            return "too_common"
        return self.statuses[trait]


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
    return replace(carriers, weights=np.array([each.member.weight for each in used], np.float64))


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
    """Order the records of one name by their calls. An exact repeat would forge co-carriers."""
    if len(alike) == 1:
        return alike

    def content(each: Candidate) -> tuple[bytes, ...]:
        if each.calls is None:
            return ()
        return tuple(trait.subset.codes(each.calls).tobytes() for trait in analysis.traits)

    settled = []
    alike.sort(key=lambda each: (content(each), each.frequencies, each.statuses, each.site.id))
    for _, records in groupby(alike, content):
        first, *repeats = records
        settled.append(first)
        for each in repeats:
            statuses = ["duplicate" if status == USED else status for status in each.statuses]
            settled.append(each._replace(calls=None, statuses=statuses))
    return settled
