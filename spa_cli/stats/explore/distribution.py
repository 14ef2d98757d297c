"""Permuted scores themselves, where the engine keeps only counts."""

from collections.abc import Mapping, Sequence

from spa_cli.arrays import Floats
from spa_cli.stats.permutation.draws import Shuffle
from spa_cli.stats.permutation.engine import batches
from spa_cli.stats.permutation.tally import Tally
from spa_cli.stats.scores.registry import RegionScores, Scheme


def permuted_scores(
    regions: Sequence[RegionScores], shuffles: Mapping[Scheme, Shuffle], seed: int, count: int
) -> list[dict[str, Floats]]:
    """Each region's scores in the first `count` permutations of a run with that seed."""
    found: dict[Tally, dict[str, Floats]] = {Tally(region, shuffles): {} for region in regions}
    for batch, owners in batches(list(found), shuffles, seed):
        for (tally, name), scores in zip(owners, batch.permuted(0, count), strict=True):
            found[tally][name] = scores
    return list(found.values())


def cost_of(region: RegionScores) -> int:
    """Operations for one permutation."""
    return region.size + sum(score.cost for score in region.direct.values())
