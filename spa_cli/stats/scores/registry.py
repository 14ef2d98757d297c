"""Every test, by the name that `--tests` takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from spa_cli.errors import DataError
from spa_cli.stats.carriers import Carriers
from spa_cli.stats.forms import Forms
from spa_cli.stats.scores import (
    environment,
    marginal,
    pairs,
    replication,
    skat,
    threshold,
    triples,
    weighted_sum,
)
from spa_cli.stats.scores.model import Design, Direct


class Scheme(NamedTuple):
    """What a permutation moves, and how far."""

    local: bool = False  # only inside the environment's levels
    raw: bool = False  # cases and controls rather than residuals


@dataclass(frozen=True)
class Score:
    build: Callable[[Carriers, Design], Forms | Direct]
    scheme: Scheme = Scheme()  # noqa: RUF009 (a tuple is immutable)
    weighted: bool = False
    needs_environment: bool = False
    binary_only: bool = False


SCORES = {
    "i1": Score(marginal.i1, weighted=True),
    "i2": Score(pairs.i2),
    "i3": Score(triples.i3),
    "pr": Score(marginal.pr),
    "gxe": Score(environment.gxe, Scheme(local=True), weighted=True, needs_environment=True),
    "gxe_global": Score(environment.gxe, weighted=True, needs_environment=True),
    "gxgxe": Score(environment.gxgxe, Scheme(local=True), needs_environment=True),
    "burden": Score(marginal.burden, weighted=True),
    "cocarrier": Score(marginal.cocarrier, weighted=True),
    "cmc": Score(marginal.cmc),
    "ws": Score(weighted_sum.ws, Scheme(raw=True)),
    "vt": Score(threshold.vt),
    "rb": Score(replication.rb, Scheme(raw=True), binary_only=True),
    "skat": Score(skat.skat, weighted=True),
    "skatint": Score(skat.skatint, weighted=True),
}

# Tests that take the smallest p-value of their parts, which all have one scheme.
MINIMA = {
    "pstar": ("i1", "i2"),
    "omnibus": ("i1", "i2", "cocarrier", "burden"),
}


def scores_behind(tests: Sequence[str]) -> list[str]:
    """The scores that the tests need, each once, in the registry's order."""
    needed = {part for test in tests for part in MINIMA.get(test, (test,))}
    return [name for name in SCORES if name in needed]


def schemes_behind(tests: Sequence[str]) -> set[Scheme]:
    return {SCORES[name].scheme for name in scores_behind(tests)}


def check_applies(tests: Sequence[str], trait: str, binary: bool) -> None:
    for name in scores_behind(tests):
        if SCORES[name].binary_only and not binary:
            raise DataError(
                f"The test {name} compares cases with controls, but '{trait}' is quantitative. "
                "Take it out of --tests."
            )
