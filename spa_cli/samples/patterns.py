"""What a typed entry means among a table's names: one name, a glob, or a numbered range.

A list is cut at its commas before any table is open, so a name that holds a comma arrives in
pieces. They are put together again here, where the names are known.
"""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatchcase

from spa_cli.samples.values import tidy_text

log = logging.getLogger(__name__)

_TO = r" ?(?:[-:\u2013]|\.\.) ?"
_NUMBERS = rf"\d{{1,9}}(?:{_TO}\d{{1,9}})?"
# [1-5] is left to the glob, which reads it alike, and so is [12].
_RANGES = re.compile(rf"(?!\[\d-\d\]|\[\d+\])[\[{{] ?({_NUMBERS}(?:,{_NUMBERS})*) ?[\]}}]")
_BARE_RANGE = re.compile(rf"([^\d*?\[{{]+)(\d{{1,9}}){_TO}\1?(\d{{1,9}})")  # PLINK's PC1-PC10


class NoMatchError(LookupError):
    """Its argument is the name or glob, perhaps one of a range, that matches nothing."""


def names_for(entry: str, known: Sequence[str], free: Sequence[str]) -> list[str]:
    """A name is looked for among those `known`, and a glob among those that are `free`."""
    entry = tidy_text(entry)
    if entry in known:
        return [entry]
    bare = _BARE_RANGE.fullmatch(entry)
    if (bare or _RANGES.search(entry)) and (itself := in_another_case(entry, known)):
        return itself
    if bare and all(in_another_case(bare[1] + end, known) for end in bare.groups()[1:]):
        entry = f"{bare[1]}{{{bare[2]}:{bare[3]}}}"
    found = []
    for pattern in _spelled_out(entry):
        if pattern in known:
            found.append(pattern)
        elif matching := _fitting(pattern, known, free):
            found += matching
        else:
            raise NoMatchError(pattern)
    return found


def _fitting(pattern: str, known: Sequence[str], free: Sequence[str]) -> list[str]:
    if "," in pattern:
        pattern = _tight(pattern)
        found = [name for name in known if _tight(name) == pattern]
        found = found or [name for name in free if fnmatchcase(_tight(name), pattern)]
    else:
        found = [name for name in free if fnmatchcase(name, pattern)]
    return found or in_another_case(pattern, known)


def in_another_case(typed: str, known: Sequence[str]) -> list[str]:
    """The one name that differs from it only in letter case. Empty if none does, or several."""
    alike = {name for name in known if _tight(name).casefold() == _tight(typed).casefold()}
    return list(alike) if len(alike) == 1 else []


def _tight(name: str) -> str:
    """Cutting a list loses the spaces beside its commas."""
    return re.sub(" ?, ?", ",", name)


def _spelled_out(entry: str) -> Iterator[str]:
    """PC[1-10], PC[1:10], PC{1:10} and PC{1..10} are PC1 to PC10. PC[01-10] keeps two digits."""
    found = _RANGES.search(entry)
    if not found:
        yield entry
        return
    for item in found[1].split(","):
        ends = re.split(_TO, item)
        digits = len(ends[0]) if ends[0].startswith("0") else 1
        for number in range(min(map(int, ends)), max(map(int, ends)) + 1):
            for rest in _spelled_out(entry[found.end() :]):
                yield f"{entry[: found.start()]}{number:0{digits}}{rest}"


def rejoined(
    pieces: Sequence[str], known: Sequence[str], name_in: Callable[[str], str] = str
) -> list[str]:
    """The entries of a list. Pieces that each name something stay apart.

    `name_in` gives the name in an entry that says more, such as bmi:3.
    """

    def is_known(entry: str) -> bool:
        try:
            return bool(names_for(name_in(entry), known, known))
        except NoMatchError:
            return False

    most = 1 + max((name.count(",") for name in known), default=0)
    entries, start = [], 0
    while start < len(pieces):
        listed = _RANGES.search(",".join(pieces[start:]))  # as in PC[1-4,10]
        size = 1 + listed[0].count(",") if listed and listed.start() < len(pieces[start]) else 1
        for longer in range(min(most, len(pieces) - start), size, -1):
            run = pieces[start : start + longer]
            if not is_known(whole := ",".join(run)):
                continue
            if not all(map(is_known, run)):
                size = longer
                break
            if _tight(whole) in map(_tight, known):
                log.warning(
                    f"'{whole}' is read as {longer} names. For the one, type ? for a comma."
                )
        entries.append(",".join(pieces[start : start + size]))
        start += size
    return entries
