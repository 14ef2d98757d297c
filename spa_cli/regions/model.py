"""A region, and what it knows of its variants: who belongs, their labels and their weights.

All that is known comes as *entries*. An entry is one statement about one site in one region: a
name in a set, a row of an annotation file, or a transcript's part of VEP's CSQ. A site may have
several, and `Region.annotate` is the one place where they are combined.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spa_cli.arrays import Flags, Floats, Ints, Texts
from spa_cli.genome import Span
from spa_cli.genotypes.block import Sites, Wanted, every_site
from spa_cli.regions.columns import Coded, Objects, texts

Labels = frozenset[str]

NO_LABELS = Labels()


class Mask(NamedTuple):
    name: str
    labels: Labels | None = None  # None admits every variant

    def admits(self, labels: Labels) -> bool:
        return self.labels is None or not self.labels.isdisjoint(labels)


class Entries(NamedTuple):
    sites: Ints  # the index of the site that each entry speaks of
    labels: Objects | None = None  # of `Labels`, each shared by many entries
    weights: Floats | None = None  # NaN where there is none


Annotator = Callable[[Sites], Entries]  # gives one region's entries for some sites


class Annotations(NamedTuple):
    """What a region knows of each of some of its members."""

    in_mask: Flags  # masks × sites
    labels: Texts  # sorted and joined by commas
    weights: Floats  # NaN where there is none


@dataclass(frozen=True, slots=True)
class Region:
    """A named group of variants. It is small when pickled, and safe to share among threads."""

    name: str
    spans: Sequence[Span]  # sorted, disjoint and covering every member
    holds: Wanted = every_site  # the members, among sites that lie in the spans
    annotators: tuple[Annotator, ...] = ()  # a later one's weight replaces an earlier one's
    weights: Annotator | None = None  # where there is one, no other gives weights
    default_labels: Labels = NO_LABELS  # of a member that has none
    unmatched: Texts | None = None  # the names in a set that the genotypes lack

    def annotate(self, members: Sites, masks: Sequence[Mask]) -> Annotations:
        found = [entries(members) for entries in self.annotators]
        united = _united_labels(found, len(members))
        kinds = [labels or self.default_labels for labels in united.values]
        admitted = np.array([[mask.admits(labels) for labels in kinds] for mask in masks], bool)
        return Annotations(
            admitted.reshape(len(masks), len(kinds))[:, united.codes],
            texts([",".join(sorted(labels)) for labels in kinds])[united.codes],
            _latest_weights([self.weights(members)] if self.weights else found, len(members)),
        )

    def absent(self) -> Sequence[str]:
        """The variants that a set lists and the genotypes lack."""
        return () if self.unmatched is None else tuple(sorted(set(self.unmatched.tolist())))


def _united_labels(found: Sequence[Entries], n_sites: int) -> Coded:
    """Each site has the labels of all its entries."""
    united = np.full(n_sites, NO_LABELS, object)
    if labelled := [(sites, labels) for sites, labels, _ in found if labels is not None]:
        sites, labels = map(np.concatenate, zip(*labelled, strict=True))
        united[sites] = labels
        overwritten = united[sites] != labels
        np.bitwise_or.at(united, sites[overwritten], labels[overwritten])
    return Coded.of(united.tolist())


def _latest_weights(found: Sequence[Entries], n_sites: int) -> Floats:
    latest = np.full(n_sites, np.nan)
    for sites, _, weights in found:
        if weights is not None:
            given = ~np.isnan(weights)
            latest[sites[given]] = weights[given]
    return latest
