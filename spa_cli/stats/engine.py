"""Permutes a batch of regions in stages, until each has the p-values that were asked for."""

from collections.abc import Iterator, Mapping, Sequence

from spa_cli.settings import PermutationSettings
from spa_cli.stats.draws import Shuffle
from spa_cli.stats.region import RegionScores
from spa_cli.stats.scores.registry import Scheme
from spa_cli.stats.stage import run_stage
from spa_cli.stats.tail.estimator import TailEstimator
from spa_cli.stats.tally import Result, Tally
from spa_cli.stats.workers import Workers

FIRST_STAGE = 1_000
ENOUGH_HITS = 100  # a relative error of 10%
_KEPT_SCORES = 16_000_000  # that the regions of one stage may hold for their minima


def permute_regions(
    regions: Sequence[RegionScores],
    shuffles: Mapping[Scheme, Shuffle],
    settings: PermutationSettings,
    workers: Workers,
    *,
    tail: bool = True,
    give_up_after: int | None = None,
) -> Iterator[tuple[int, Result]]:
    """Each region's place and result, as it finishes. No result depends on another region.

    Without `tail`, as with a fixed number of permutations, every p-value is a plain count.
    A region that needs more than `give_up_after` adaptive permutations is left out.
    """
    tail = tail and not settings.permutations
    estimator = TailEstimator(shuffles, settings.seed, workers)
    places = {Tally(region, shuffles): place for place, region in enumerate(regions)}
    # Depth first, so that a batch full of strong signals holds the scores of only a few at a time.
    waiting = [list(places)] if places else []
    while waiting:
        tallies = waiting.pop()
        target = _next_stage(tallies[0].permutations, settings)
        kept_each = target * max(len(tally.permuted) for tally in tallies)
        room = max(1, _KEPT_SCORES // max(kept_each, 1))
        if len(tallies) > room:
            room = len(tallies) // -(-len(tallies) // room)  # even shares, as each draws anew
            waiting.append(tallies[room:])
            tallies = tallies[:room]
        run_stage(tallies, shuffles, settings.seed, target, workers)
        finished = [tally for tally in tallies if _is_finished(tally, settings)]
        going_on = [tally for tally in tallies if not _is_finished(tally, settings)]
        if going_on and (give_up_after is None or target < give_up_after):
            waiting.append(going_on)
        results = list(workers.map(Tally.result, finished))  # frees their permuted scores
        for tally, result in zip(finished, results, strict=True):
            yield places[tally], estimator.deepen(tally, result) if tail else result


def _next_stage(done: int, settings: PermutationSettings) -> int:
    return settings.permutations or min(max(FIRST_STAGE, 2 * done), settings.max_permutations)


def _is_finished(tally: Tally, settings: PermutationSettings) -> bool:
    """A minimum has at least the hits of its best part, so the parts decide for it."""
    if settings.permutations or tally.permutations >= settings.max_permutations:
        return True
    return all(hits >= ENOUGH_HITS for hits in tally.hits.values())
