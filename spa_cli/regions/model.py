"""What every source of regions yields."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from spa_cli.arrays import Flags, Floats, Texts
from spa_cli.genome import Span
from spa_cli.genotypes import bridge
from spa_cli.genotypes.block import Sites
from spa_cli.genotypes.model import Cohort, Site


class Member(NamedTuple):
    """What is known of a variant inside one region."""

    labels: frozenset[str] = frozenset()
    weight: float | None = None  # from the set file, INFO or a table; None where there is none


class Region(Protocol):
    """A named group of variants. It is small when pickled, and safe to share among threads."""

    @property
    def name(self) -> str: ...

    @property
    def spans(self) -> Sequence[Span]:
        """Sorted, disjoint and covering every member. Their ends are the table's start and end."""

    def member(self, site: Site) -> Member | None:
        """For a site inside the spans: None if it does not belong to the region."""

    def holds(self, sites: Sites) -> Flags: ...

    def annotate(self, sites: Sites, masks: Sequence["Mask"]) -> "Annotations": ...

    def absent(self, found: Sequence[Site] = ()) -> Sequence[str]:
        """The variants that a set lists and the genotypes lack."""


@dataclass(frozen=True)
class Mask:
    name: str
    labels: frozenset[str] | None = None  # None admits every variant

    def admits(self, member: Member) -> bool:
        return self.labels is None or not self.labels.isdisjoint(member.labels)


class Catalogue(Protocol):
    """The regions that the settings describe, before any genotype is read."""

    @property
    def paths(self) -> Sequence[str]:
        """The files that were read."""

    @property
    def info_keys(self) -> tuple[str, ...]:
        """The INFO keys that sites must carry."""

    def wants(self, site: Site) -> bool:
        """Whether the site may belong to a region."""

    def wanted(self, sites: Sites) -> Flags: ...

    def locate(self, cohort: Cohort) -> tuple[list[Region], list[Mask]]:
        """The regions, with distinct names and in genome order, and at least one mask."""


class Annotations(NamedTuple):
    """What a region knows of each of some sites that lie in its spans."""

    member: Flags  # the site belongs to the region
    in_mask: Flags  # masks × sites
    labels: Texts  # sorted and joined by commas
    weights: Floats  # NaN where there is none


def annotate(region: Region, sites: Sites, masks: Sequence[Mask]) -> Annotations:
    found = [region.member(site) for site in bridge.one_by_one(sites)]
    members = [each or Member() for each in found]
    return Annotations(
        np.array([each is not None for each in found], np.bool_),
        np.array([[mask.admits(each) for each in members] for mask in masks], np.bool_),
        np.array([",".join(sorted(each.labels)) for each in members], np.dtypes.StringDType()),
        np.array([np.nan if each.weight is None else each.weight for each in members]),
    )


def absent(region: Region, found: Sites) -> Sequence[str]:
    return region.absent(list(bridge.one_by_one(found)))


class Blockwise:
    def holds(self, sites: Sites) -> Flags:
        return self.annotate(sites, ()).member

    def annotate(self, sites: Sites, masks: Sequence[Mask]) -> Annotations:
        return annotate(self, sites, masks)  # type: ignore[arg-type]
