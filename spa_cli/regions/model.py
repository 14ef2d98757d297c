"""A region, and what it knows of its variants: who belongs, their labels and their weights.

All that is known comes as *entries*. An entry is one statement about one site in one region: a
name in a set, a row of an annotation file, or a transcript's part of VEP's CSQ. A site may have
several, and `Region.annotate` is the one place where they are combined.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from spa_cli.arrays import Flags, Floats, Ints, Texts
from spa_cli.genome import Span
from spa_cli.genotypes.block import Sites
from spa_cli.regions.columns import Coded, Objects, flags, texts

Labels = frozenset[str]

UNANNOTATED = Labels({"NULL"})  # regenie's label for a variant without a row


class Mask(NamedTuple):
    name: str
    labels: Labels | None = None  # None admits every variant

    def admits(self, labels: Labels) -> bool:
        return self.labels is None or not self.labels.isdisjoint(labels)


class Entries(NamedTuple):
    sites: Ints  # the index of the site that each entry speaks of
    labels: Objects | None = None  # of `Labels`, each shared by many entries
    weights: Floats | None = None  # NaN where there is none


class Annotator(Protocol):
    """A source of entries for one region."""

    def entries(self, sites: Sites) -> Entries: ...


class Annotations(NamedTuple):
    """What a region knows of each of some sites that lie in its spans."""

    member: Flags  # the site belongs to the region; the rest means something only where it does
    in_mask: Flags  # masks × sites
    labels: Texts  # sorted and joined by commas
    weights: Floats  # NaN where there is none


@dataclass(frozen=True, slots=True)
class Region:
    """A named group of variants. It is small when pickled, and safe to share among threads."""

    name: str
    spans: Sequence[Span]  # sorted, disjoint and covering every member
    members: Annotator | None = None  # has an entry for each member; None takes the spans whole
    annotations: Annotator | None = None  # from --annotations
    weights: Annotator | None = None  # from a table or INFO; they replace any others
    unmatched: Texts | None = None  # the names in a set that the genotypes lack

    def holds(self, sites: Sites) -> Flags:
        """Which sites belong to the region, of some that lie in its spans."""
        return flags(self._own_entries(sites).sites, len(sites))

    def annotate(self, sites: Sites, masks: Sequence[Mask]) -> Annotations:
        found = [self._own_entries(sites)]
        member = flags(found[0].sites, len(sites))
        if self.annotations is not None:
            found.append(self.annotations.entries(sites))
        kinds, codes = _united_labels(found, len(sites))
        if self.annotations is not None:
            kinds = [labels or UNANNOTATED for labels in kinds]
        if self.weights is not None:  # a faulty weight of another region's site is no matter here
            weighted = self.weights.entries(sites.take(member))
            found = [weighted._replace(sites=np.flatnonzero(member)[weighted.sites])]
        admitted = np.array([[mask.admits(labels) for labels in kinds] for mask in masks], bool)
        return Annotations(
            member,
            admitted.reshape(len(masks), len(kinds))[:, codes],
            texts([",".join(sorted(labels)) for labels in kinds])[codes],
            _latest_weights(found, len(sites)),
        )

    def absent(self) -> Sequence[str]:
        """The variants that a set lists and the genotypes lack."""
        return () if self.unmatched is None else tuple(sorted(set(self.unmatched.tolist())))

    def _own_entries(self, sites: Sites) -> Entries:
        if self.members is None:
            return Entries(np.arange(len(sites)))
        return self.members.entries(sites)


def _united_labels(found: Sequence[Entries], n_sites: int) -> tuple[list[Labels], Ints]:
    """Each site has the labels of all its entries: the sets that occur, and an index for each."""
    united = np.full(n_sites, Labels(), object)
    if labelled := [(sites, labels) for sites, labels, _ in found if labels is not None]:
        sites, labels = map(np.concatenate, zip(*labelled, strict=True))
        united[sites] = labels
        overwritten = united[sites] != labels
        np.bitwise_or.at(united, sites[overwritten], labels[overwritten])
    coded = Coded.of(united.tolist())
    return coded.values.tolist(), coded.codes


def _latest_weights(found: Sequence[Entries], n_sites: int) -> Floats:
    latest = np.full(n_sites, np.nan)
    for sites, _, weights in found:
        if weights is not None:
            given = ~np.isnan(weights)
            latest[sites[given]] = weights[given]
    return latest
