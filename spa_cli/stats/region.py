"""One region's scores, built once and ready for any trait of the same design."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from spa_cli.arrays import Ints
from spa_cli.stats.carriers import Carriers
from spa_cli.stats.forms import Forms, simplify
from spa_cli.stats.scores.model import Design, Direct, NoScoreError
from spa_cli.stats.scores.registry import MINIMA, SCORES, Scheme, scores_behind


@dataclass(frozen=True)
class NamedForms:
    names: Sequence[str]
    forms: Forms


@dataclass(frozen=True)
class RegionScores:
    people: Ints  # the carriers
    forms: Mapping[Scheme, NamedForms]
    direct: Mapping[str, Direct]
    minima: Mapping[str, Sequence[str]]  # the parts that exist
    absent: Mapping[str, str]  # the status of each test or part that has no p-value

    @property
    def size(self) -> int:
        """Grows with the memory held."""
        return len(self.people) + sum(named.forms.cost for named in self.forms.values())


def build_scores(carriers: Carriers, design: Design, tests: Sequence[str]) -> RegionScores:
    forms: dict[Scheme, dict[str, Forms]] = defaultdict(dict)
    direct: dict[str, Direct] = {}
    absent: dict[str, str] = {}
    past_limit = set()
    for name in scores_behind(tests):
        try:
            built = SCORES[name].build(carriers, design)
        except NoScoreError as reason:
            absent[name] = reason.status
            if reason.past_limit:
                past_limit.add(name)
            continue
        if isinstance(built, Forms):
            forms[SCORES[name].scheme][name] = built
        else:
            direct[name] = built

    minima = {}
    for test in filter(MINIMA.__contains__, tests):
        if lost := [part for part in MINIMA[test] if part in past_limit]:
            absent[test] = absent[lost[0]]
        else:
            minima[test] = [part for part in MINIMA[test] if part not in absent]
    simplified = {
        scheme: NamedForms(list(named), simplify(list(named.values())))
        for scheme, named in forms.items()
    }
    return RegionScores(carriers.people, simplified, direct, minima, absent)
