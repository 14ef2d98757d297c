"""A file's lists of variants, in columns: its sets, or each region's annotations."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from heapq import nsmallest
from itertools import pairwise

import numpy as np

from spa_cli.arrays import Flags, Floats, Ints
from spa_cli.errors import examples
from spa_cli.regions.columns import (
    BLOCK,
    Coded,
    Coder,
    Numbering,
    Texts,
    blocks,
    distinct,
    hashes,
    joined,
    repeats,
    texts,
)
from spa_cli.regions.matching import VariantNames
from spa_cli.regions.model import Member
from spa_cli.regions.sets import Listings, combined
from spa_cli.regions.sheet import Sheet

_SHOWN = 4  # enough for `examples` to tell that there are more


class Lists:
    """The lists that `--only` leaves, one after another. An entry is one mention of a variant."""

    def __init__(
        self,
        sheet: Sheet,
        listings: Listings,
        only: Sequence[str] = (),
        arranged: Callable[[Iterable[str]], list[str]] = list,
    ) -> None:
        # These titles, `labels` and `has_weights` are the whole file's, whatever `only` says.
        self.titles = Numbering[str]()
        with sheet.placing_errors():
            names, owners, labels, weights = _read(sheet, listings, self.titles, frozenset(only))
        self.labels = frozenset[str]().union(*labels.values)
        self.has_weights = weights is not None
        chosen = arranged(filter(self.titles.__contains__, dict.fromkeys(only or self.titles)))
        order, runs = _grouped(owners, self.titles.numbers(chosen), len(self.titles))
        self.entries = dict(zip(chosen, runs, strict=True))
        self._labels = labels.take(order)
        self._weights = None if weights is None else weights[order]
        names = names[order]
        del owners, order, weights  # what follows is the peak in memory
        self.names = VariantNames(names)
        # A thread works on one region at a time, and `Members` keeps that one's dict here.
        self.latest = threading.local()

    def members(self, entries: Ints) -> list[Member]:
        labels = self._labels.tolist(entries)
        if self._weights is None:
            return list(map(Member, labels))
        return list(map(Member, labels, map(_or_none, self._weights[entries].tolist())))

    def flags(self, entries: Ints) -> Flags:
        flags = np.zeros(len(self.names), bool)
        flags[entries] = True
        return flags

    def count(self, flags: Flags | None = None) -> int:
        """Of different names. It goes by their hashes, which is sure enough for a message."""
        return len(distinct(joined(list(map(hashes, self._names(flags))))))

    def first_names(self, flags: Flags | None = None) -> str:
        """Examples, in the order of the entries."""
        first: dict[str, None] = {}
        for names in self._names(flags):
            first |= dict.fromkeys(names)
            if len(first) >= _SHOWN:
                break
        return examples(first)

    def least_names(self, flags: Flags) -> str:
        """Examples, in alphabetical order."""
        least: list[str] = []
        for names in self._names(flags):
            least = nsmallest(_SHOWN, {*least, *names})
        return examples(least)

    def _names(self, flags: Flags | None) -> Iterator[list[str]]:
        for block in blocks(len(self.names)):
            names = self.names.texts[block]
            yield (names if flags is None else names[flags[block]]).tolist()


def _read(
    sheet: Sheet, listings: Listings, titles: Numbering[str], only: Set[str]
) -> tuple[Texts, Ints, Coded[frozenset[str]], Floats | None]:
    """Each entry's name, the number of its list, its labels and, if any has one, its weight."""
    names, owners, lines, weights = [], [], [], []
    labels = Coder[frozenset[str]]()
    for variants, members, runs in _in_blocks(sheet, listings, titles, only):
        numbers, line_numbers, lengths = np.array(runs, np.int32).reshape(-1, 3).T
        owners.append(numbers.repeat(lengths))
        lines.append(line_numbers.repeat(lengths))
        names.append(texts(variants))
        labels.extend([member.labels for member in members])
        weights.append(_weight_column([member.weight for member in members]))
    if all(np.isnan(some).all() for some in weights):
        return joined(names), joined(owners), labels.finish(), None
    all_names, all_owners, all_weights = joined(names), joined(owners), joined(weights)
    _check_repeats(sheet, all_names, all_owners, all_weights, joined(lines))
    return all_names, all_owners, labels.finish(), all_weights


def _in_blocks(
    sheet: Sheet, listings: Listings, titles: Numbering[str], only: Set[str]
) -> Iterator[tuple[list[str], list[Member], list[int]]]:
    """Some entries, with the list, the line and the length of each run of them."""
    variants, members, runs = list[str](), list[Member](), list[int]()
    seen: set[Member] = set()
    for title, some, said in listings:
        number = titles[title]
        # Outside `--only`, all that matters is which labels occur and whether weights clash.
        if only and title not in only:
            if seen.issuperset(said):
                continue
            seen.update(member for member in said if member.weight is None)
        variants += some
        members += said
        runs += number, sheet.line_number, len(some)
        if len(variants) >= BLOCK:
            yield variants, members, runs
            variants, members, runs = [], [], []
    yield variants, members, runs


def _grouped(owners: Ints, chosen: Ints, n_lists: int) -> tuple[Ints, list[slice]]:
    """The order that puts the chosen lists' entries together, and where each list then lies."""
    ranks = np.full(n_lists, len(chosen), np.int32)
    ranks[chosen] = np.arange(len(chosen))
    edges = [0, *np.bincount(owners, minlength=n_lists)[chosen].cumsum().tolist()]
    order = ranks[owners].argsort(kind="stable")[: edges[-1]]
    return order, [slice(*ends) for ends in pairwise(edges)]


def _check_repeats(sheet: Sheet, names: Texts, owners: Ints, weights: Floats, lines: Ints) -> None:
    """A name may recur in a list, but not with another weight."""
    clues = joined([hashes(names[block].tolist()) for block in blocks(len(names))])
    seen: dict[tuple[int, str], Member] = {}
    for at in repeats(clues ^ owners).tolist():
        sheet.line_number = lines.item(at)
        key = owners.item(at), names[at]
        seen[key] = combined(names[at], seen.get(key), Member(weight=_or_none(weights.item(at))))


def _weight_column(weights: list[float | None]) -> Floats:
    """Takes no room in the many files that have no weights."""
    if weights.count(None) == len(weights):
        return np.broadcast_to(math.nan, len(weights))
    return np.array(weights, np.float64)


def _or_none(weight: float) -> float | None:
    return None if math.isnan(weight) else weight
