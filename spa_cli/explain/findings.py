"""Works out all that is said of a region."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from spa_cli.arrays import Floats
from spa_cli.errors import DataError, counted
from spa_cli.explain.columns import (
    Columns,
    leave_one_out_columns,
    level_columns,
    pair_columns,
    reordered,
    variant_columns,
)
from spa_cli.explain.subject import Subject
from spa_cli.stats.explore.distribution import cost_of, permuted_scores
from spa_cli.stats.explore.effect import Effect, burden_effect
from spa_cli.stats.explore.leave_one_out import LeaveOneOut, Question, Without
from spa_cli.stats.explore.pairs import LINKED_SHARE
from spa_cli.stats.permutation.engine import FIRST_STAGE, permute_regions
from spa_cli.stats.permutation.tally import Result
from spa_cli.stats.scores.registry import build_scores
from spa_cli.threads import Workers

log = logging.getLogger(__name__)

MAX_LEVELS = 200
_MOST_DRAWN = 20_000  # permutations in a histogram
_DRAWING_BUDGET = 2_000_000_000


@dataclass(frozen=True)
class Findings:
    subject: Subject
    result: Result
    permuted: Mapping[str, Floats]
    burden: Effect
    variants: Columns  # largest share of I1 first
    pairs: Columns
    levels: Columns | None
    permutations_without: int  # the most that were drawn for each p_without

    @property
    def test(self) -> str:
        return self.subject.settings.model.tests[0]


def find(subject: Subject, refine: int, workers: Workers) -> Findings:
    settings, model, environment = subject.settings, subject.model, subject.trait.environment
    if environment and len(environment.levels) > MAX_LEVELS:
        raise DataError(
            f"--env: the environment has {len(environment.levels):,} levels, and explain takes up "
            f"to {MAX_LEVELS}. Cross fewer columns, or cut a number into bins, as in bmi:3."
        )
    scores = build_scores(subject.carriers, model.design, settings.model.tests)
    ((_, result),) = permute_regions([scores], model.shuffles, settings.permutation, workers)
    affordable = max(_DRAWING_BUDGET // cost_of(scores), FIRST_STAGE)
    drawn = min(result.permutations, _MOST_DRAWN, affordable)
    (permuted,) = permuted_scores([scores], model.shuffles, settings.permutation.seed, drawn)

    variants = variant_columns(subject)
    order = np.argsort(-variants["i1_share"], kind="stable")
    test, count = settings.model.tests[0], subject.carriers.n_variants
    if test in result.estimates:
        log.info(f"{subject.name}: p = {result.estimates[test].p:.6g} by {test}")
        question = Question(
            subject.carriers, model.design, model.shuffles, test, settings.permutation, result
        )
        leaving = LeaveOneOut(question, workers)
        _announce(leaving, count, 0 if settings.permutation.permutations else refine)
        without, permutations = leaving.p_values(order, refine), leaving.permutations
    else:
        log.warning(f"{subject.name} has no p-value by {test}: {result.absent[test]}")
        without, permutations = [Without(np.nan, result.absent[test])] * count, 0

    pairs = pair_columns(subject)
    _warn_of_linkage(pairs)
    return Findings(
        subject=subject,
        result=result,
        permuted=permuted,
        burden=burden_effect(subject.problem, subject.alleles),
        variants=reordered(variants | leave_one_out_columns(without), order),
        pairs=pairs,
        levels=level_columns(subject) if environment else None,
        permutations_without=permutations,
    )


def _announce(leaving: LeaveOneOut, count: int, refine: int) -> None:
    log.info(
        f"Leaving out {counted(leaving.n_variants, 'variant')} in turn, with up to "
        f"{counted(leaving.permutations, 'permutation')} each"
        + f", and up to {counted(refine, 'tail estimate')} if needed"
        * bool(refine)
    )
    if leaving.n_variants < count:
        log.warning(
            f"Only the {leaving.n_variants:,} variants with the largest shares of I1, of "
            f"{count:,}, are left out in turn. The others have no p_without."
        )


def _warn_of_linkage(pairs: Columns) -> None:
    linked = np.flatnonzero(pairs["warning"] != "")
    if len(linked):
        most = linked[np.argmax(pairs["n_both"][linked])]
        log.warning(
            f"In {counted(len(linked), 'pair')} the variants nearly always travel together, such "
            f"as {pairs['variant_a'][most]} and {pairs['variant_b'][most]}: {LINKED_SHARE:.0%} or "
            "more of the rarer one's carriers have both. That suggests one haplotype, whose "
            "variants' effects cannot be told apart, rather than an interaction."
        )
