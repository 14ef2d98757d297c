"""Gives a tail estimate to each of a region's scores that the permutations left with few hits."""

from collections.abc import Mapping
from threading import Event

from spa_cli.stats.draws import Shuffle
from spa_cli.stats.forms import pick
from spa_cli.stats.pvalues import Estimate
from spa_cli.stats.scores.registry import Scheme
from spa_cli.stats.tail.pooling import FIRST_SIZE, RUNS, next_size, pooled
from spa_cli.stats.tail.splitting import Climb, Run, split
from spa_cli.stats.tail.tables import Pool, build_board, build_pool
from spa_cli.stats.tally import Tally
from spa_cli.stats.workers import Workers

FEW_HITS = 25
MAX_CARRIERS = 200_000
MAX_COST = 5_000_000  # of stirring one clone
_HELD = FIRST_SIZE * MAX_CARRIERS  # values in one run's population: 100 MB


def scores_in_tail(tally: Tally) -> list[tuple[Scheme, str]]:
    """A score that every permutation reached is in no tail, however few they were."""
    return [
        (scheme, name)
        for scheme, named in tally.region.forms.items()
        for name in named.names
        if tally.hits[name] < min(FEW_HITS, tally.permutations)
    ]


class TailEstimator:
    """Serves the regions of one trait, one at a time, with the runs spread over the workers."""

    def __init__(self, shuffles: Mapping[Scheme, Shuffle], seed: int, workers: Workers) -> None:
        self._shuffles, self._seed, self._workers = shuffles, seed, workers
        self._pools: dict[Scheme, Pool] = {}

    def estimates(self, tally: Tally) -> dict[str, Estimate]:
        """A score past the limits gets none."""
        climbs = (self.climb(tally, scheme, name) for scheme, name in scores_in_tail(tally))
        return {
            climb.test: self.estimate(climb)
            for climb in climbs
            if climb.carriers <= MAX_CARRIERS and climb.cost <= MAX_COST
        }

    def climb(self, tally: Tally, scheme: Scheme, name: str) -> Climb:
        shuffle, named = self._shuffles[scheme], tally.region.forms[scheme]
        if scheme not in self._pools:
            self._pools[scheme] = build_pool(shuffle)
        pool = self._pools[scheme]
        forms = pick(named.forms, named.names.index(name))
        board = build_board(forms, shuffle.groups[tally.region.people], pool)
        return Climb(name, board, pool, tally.threshold(name), tally.tolerances[name])

    def estimate(self, climb: Climb) -> Estimate:
        runs: list[Run] = []
        largest = min(_HELD // climb.carriers, FIRST_SIZE * MAX_COST // climb.cost)
        while size := next_size(runs, largest):
            runs += self._round(climb, range(len(runs), len(runs) + RUNS), size)
        return pooled(runs)

    def _round(self, climb: Climb, numbers: range, size: int) -> list[Run]:
        cancelled = Event()

        def run(number: int) -> Run:
            return split(climb, self._seed, number, size, cancelled)

        try:
            return list(self._workers.map(run, numbers))
        finally:
            cancelled.set()  # after an interrupt, the threads must not finish their runs
