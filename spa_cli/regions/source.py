"""What the three kinds of source share: intervals, variant sets and an INFO key."""

import logging
from collections.abc import Collection, Iterable, Sequence
from unicodedata import normalize

from spa_cli.errors import DataError, counted, did_you_mean, examples
from spa_cli.regions.model import Region

log = logging.getLogger(__name__)


def chosen(names: Collection[str], only: Sequence[str], origin: str) -> list[str]:
    """The names that `--only` leaves, sorted."""
    for name in only:
        if name not in names:
            raise DataError(
                f"{origin} has no region named '{name}' (--only)."
                + (did_you_mean(name, names) or f" It has {examples(sorted(names))}.")
            )
    _warn_of_lookalikes(names, origin)
    return sorted(set(only) or names)


def _warn_of_lookalikes(names: Iterable[str], origin: str) -> None:
    """A name typed two ways splits its region in two."""
    spellings: dict[str, list[str]] = {}
    for name in sorted(names):
        spellings.setdefault(normalize("NFKC", name).casefold().rstrip("."), []).append(name)
    if alike := [" and ".join(group) for group in spellings.values() if len(group) > 1]:
        log.warning("%s: names that look alike are separate regions (%s)", origin, examples(alike))


def warn_of_scattered(regions: Iterable[Region], origin: str) -> None:
    """A set may cross chromosomes on purpose; a gene does so when its name is used twice."""
    names = [r.name for r in regions if r.spans and r.spans[0].chrom != r.spans[-1].chrom]
    if names:
        log.warning(
            "%s: %s on more than one chromosome, each tested as one region (%s)",
            origin,
            counted(len(names), "name occurs", "names occur"),
            examples(names),
        )
