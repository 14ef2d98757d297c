"""Gives a tail estimate to each of a region's scores that the permutations left with few hits."""

from collections.abc import Mapping
from dataclasses import replace
from threading import Event

from spa_cli.stats.forms import pick
from spa_cli.stats.permutation.draws import Shuffle
from spa_cli.stats.permutation.pvalues import Estimate
from spa_cli.stats.permutation.tally import Result, Tally
from spa_cli.stats.scores.model import Status
from spa_cli.stats.scores.registry import SCORES, Scheme
from spa_cli.stats.tail.mcmc_swaps import Pool, build_graph, build_pool
from spa_cli.stats.tail.splitting import (
    FIRST_SIZE,
    RUNS,
    Run,
    TailProblem,
    next_size,
    pooled,
    split,
)
from spa_cli.threads import Workers

FEW_HITS = 25
MAX_CARRIERS = 200_000
MAX_COST = 5_000_000  # of mixing one clone
_HELD = FIRST_SIZE * MAX_CARRIERS  # values in one run's population: 100 MB


class TailEstimator:
    """Serves the regions of one trait, one at a time, with the runs spread over the workers."""

    def __init__(self, shuffles: Mapping[Scheme, Shuffle], seed: int, workers: Workers) -> None:
        self._shuffles, self._seed, self._workers = shuffles, seed, workers
        self._pools: dict[Scheme, Pool] = {}

    def deepen(self, tally: Tally, counted: Result) -> Result:
        """A score past the limits keeps its count."""
        tails, no_tail = {}, {}
        for name in _scores_in_tail(tally):
            problem = self.problem(tally, name)
            if problem.carriers > MAX_CARRIERS:
                no_tail[name] = Status.TOO_MANY_CARRIERS
            elif problem.cost > MAX_COST:
                no_tail[name] = Status.TOO_MANY_TERMS
            else:
                tails[name] = self.estimate(problem)
        return tally.deepened(replace(counted, no_tail=no_tail), tails)

    def problem(self, tally: Tally, name: str) -> TailProblem:
        scheme = SCORES[name].scheme
        shuffle, named = self._shuffles[scheme], tally.region.forms[scheme]
        if scheme not in self._pools:
            self._pools[scheme] = build_pool(shuffle)
        pool = self._pools[scheme]
        forms = pick(named.forms, named.names.index(name))
        graph = build_graph(forms, shuffle.groups[tally.region.people], pool)
        return TailProblem(name, graph, pool, tally.threshold(name), tally.tolerances[name])

    def estimate(self, problem: TailProblem) -> Estimate:
        runs: list[Run] = []
        room = min(_HELD // problem.carriers, FIRST_SIZE * MAX_COST // problem.cost)
        while size := next_size(runs, room):
            runs += self._round(problem, range(len(runs), len(runs) + RUNS), size)
        return pooled(runs)

    def _round(self, problem: TailProblem, numbers: range, size: int) -> list[Run]:
        cancelled = Event()

        def run(number: int) -> Run:
            return split(problem, self._seed, number, size, cancelled)

        try:
            return list(self._workers.map(run, numbers))
        finally:
            cancelled.set()  # after an interrupt, the threads must not finish their runs


def _scores_in_tail(tally: Tally) -> list[str]:
    """A score that every permutation reached is in no tail, however few they were."""
    names = (name for named in tally.region.forms.values() for name in named.names)
    return [name for name in names if tally.hits[name] < min(FEW_HITS, tally.permutations)]
