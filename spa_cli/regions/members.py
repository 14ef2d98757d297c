"""What one list says of the genotypes' sites."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from spa_cli.arrays import Ints
from spa_cli.errors import DataError
from spa_cli.genome import Span
from spa_cli.regions.cells import CellError
from spa_cli.regions.columns import among, between, repeats
from spa_cli.regions.lists import Lists
from spa_cli.regions.matching import Matches
from spa_cli.regions.model import Member
from spa_cli.regions.sets import combined
from spa_cli.regions.site_table import SiteKey, SiteTable


class MemberLookup(Protocol):
    def get(self, key: SiteKey, /) -> Member | None: ...

    def __len__(self) -> int: ...


@dataclass(frozen=True, slots=True)
class Members:
    """A view of tables that all regions share. It is a dict only while in use, or when pickled."""

    table: SiteTable
    lists: Lists
    rows: Ints  # in rising order; a site that is mentioned twice is there twice
    entries: Ints  # the mention of each

    def __len__(self) -> int:
        return len(self.rows)

    def get(self, key: SiteKey, /) -> Member | None:
        latest = self.lists.latest
        if getattr(latest, "rows", None) is not self.rows:
            latest.unpacked, latest.rows = self._unpacked(), self.rows
        unpacked: dict[SiteKey, Member] = latest.unpacked
        return unpacked.get(key)

    def within(self, spans: Sequence[Span]) -> "Members":
        rows = self.table.rows_in(spans).astype(self.rows.dtype)
        _, kept = between(self.rows, rows, rows)
        return replace(self, rows=self.rows[kept], entries=self.entries[kept])

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self._unpacked(),)

    def _unpacked(self) -> dict[SiteKey, Member]:
        members: dict[SiteKey, Member] = {}
        for key, member in zip(
            self.table.keys(self.rows), self.lists.members(self.entries), strict=True
        ):
            members[key] = combined(key[-1], members.get(key), member)
        return members


def settled(table: SiteTable, lists: Lists, matches: Matches, own: slice, origin: str) -> Members:
    """The sites of one list's names. A swapped name yields a site that another names exactly.

    A list with both A>AT and AT>A means two variants, even where the genotypes have only one.
    """
    listed = slice(*matches.entries.searchsorted(np.array([own.start, own.stop], np.int32)))
    entries, rows, exact = matches.entries[listed], matches.rows[listed], matches.exact[listed]
    if not exact.all():
        yielding = entries[~exact & among(rows, np.sort(rows[exact]))]
        kept = ~among(entries, yielding)
        entries, rows = entries[kept], rows[kept]
    if lists.has_weights:
        _check_weights(lists, entries, rows, origin)
    order = rows.argsort(kind="stable")
    return Members(table, lists, rows[order], entries[order])


def _check_weights(lists: Lists, entries: Ints, rows: Ints, origin: str) -> None:
    """Two names may mean one site."""
    seen: dict[int, Member] = {}
    twins = repeats(rows)
    names, members = lists.names.texts[entries[twins]], lists.members(entries[twins])
    try:
        for row, name, member in zip(rows[twins].tolist(), names, members, strict=True):
            seen[row] = combined(name, seen.get(row), member)
    except CellError as error:
        raise DataError(f"{origin}: under its different names, {error}") from None
