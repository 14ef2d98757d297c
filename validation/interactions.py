"""Shows that main effects alone do not set off the tests of interaction, and measures their power.

    python -m validation.interactions --out build/validation

Every trial draws a new cohort and fits every model anew. The trials come in rounds that cover all
the scenarios, and each round is kept in --out, so a run that is stopped carries on from there.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from scipy.special import bdtrc
from threadpoolctl import threadpool_limits

from spa_cli.arrays import Floats
from validation import interactions_power as power
from validation.interactions_scenarios import (
    SCENARIOS,
    TESTS,
    TRAITS,
    Scenario,
    draw_cohort,
    draw_trait,
    p_values,
    without_main_effects_p,
)

ALPHAS = 0.05, 0.01, 1e-3
POOLED_ALPHAS = (*ALPHAS, 1e-4)
NULL_TRIALS, POWER_TRIALS = 100, 50  # in a round, for each scenario and trait, or each study
_FALSE_ALARM = 0.05  # for the whole table


def null_round(seed: int, number: int, trials: int = NULL_TRIALS) -> Floats:
    """Scenarios × traits × trials × (the tests and the control), with NaN for no p-value."""
    found = np.full((len(SCENARIOS), len(TRAITS), trials, len(TESTS) + 1), np.nan)
    for (at, scenario), (index, kind) in product(enumerate(SCENARIOS), enumerate(TRAITS)):
        rng = np.random.default_rng([seed, 0, number, at, index])
        for trial in range(round(trials / scenario.cost)):
            found[at, index, trial] = _null_trial(rng, scenario, kind)
    return found


def _null_trial(rng: np.random.Generator, scenario: Scenario, kind: str) -> Floats:
    cohort = draw_cohort(rng, scenario)
    trait = draw_trait(rng, cohort, kind)
    tested = p_values(cohort, trait, binary=TRAITS[kind] is not None)
    return np.append(tested, without_main_effects_p(cohort, trait))


def power_round(seed: int, number: int, trials: int = POWER_TRIALS) -> Floats:
    """Studies × trials × (the test and the regression)."""
    rngs = [np.random.default_rng([seed, 1, number, at]) for at in range(len(power.STUDIES))]
    pairs = zip(rngs, power.STUDIES, strict=True)
    return np.array([[power.trial(rng, study) for _ in range(trials)] for rng, study in pairs])


def _kept(path: Path, make: Callable[[], Floats]) -> Floats:
    if not path.exists():
        np.save(draft := path.with_suffix(".draft.npy"), make())
        draft.replace(path)
    return np.asarray(np.load(path))


def groups(null: Floats) -> Iterator[tuple[str, Floats, tuple[float, ...]]]:
    """Every set of p-values that is judged, and at which levels."""
    for column, test in enumerate(TESTS):
        yield f"{test}, pooled", null[..., column], POOLED_ALPHAS
        for index, kind in enumerate(TRAITS):
            yield f"{test}, {kind}", null[:, index, :, column], POOLED_ALPHAS
        for at, scenario in enumerate(SCENARIOS):
            yield f"{test}, {scenario.name}", null[at, ..., column], ALPHAS
            for index, kind in enumerate(TRAITS):
                yield f"{test}, {scenario.name}, {kind}", null[at, index, :, column], ALPHAS
    yield "all tests, pooled", null[..., : len(TESTS)], POOLED_ALPHAS


def _counts(found: Floats, alpha: float) -> tuple[int, int]:
    return int(np.count_nonzero(found <= alpha)), int(np.count_nonzero(~np.isnan(found)))


def failures(null: Floats) -> list[str]:
    judged = [(name, a, *_counts(own, a)) for name, own, alphas in groups(null) for a in alphas]
    failed = [
        f"{name}: {hits} of {trials:,} at α = {alpha:g}"
        for name, alpha, hits, trials in judged
        if hits and bdtrc(hits - 1, trials, alpha) < _FALSE_ALARM / len(judged)
    ]
    for scenario, own in zip(SCENARIOS, null, strict=True):
        hits, trials = _counts(own[..., -1], 0.05)
        if scenario.effects != "none" and not bdtrc(hits - 1, trials, 0.05) < 0.001:
            failed.append(f"{scenario.name}: its main effects do not show, so it proves nothing")
    return failed


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def null_table(null: Floats) -> str:
    """Rejection rates ÷ α: for each test at 0.05 and 0.001, and for the control at 0.05."""

    def ratio(found: Floats, alpha: float) -> str:
        hits, trials = _counts(found, alpha)
        return f"{hits / max(trials, 1) / alpha:.2f}" + f" ({hits})" * (alpha < 0.01)

    named = [(scenario.name, own) for scenario, own in zip(SCENARIOS, null, strict=True)]
    named += [(f"all, {kind}", null[:, index]) for index, kind in enumerate(TRAITS)]
    cells = list(product(range(len(TESTS)), (0.05, 1e-3)))
    rows = [
        [
            name,
            f"{_counts(own[..., -1], 1)[1]:,}",
            *(ratio(own[..., column], alpha) for column, alpha in cells),
            ratio(own[..., -1], 0.05),
        ]
        for name, own in [*named, ("all", null)]
    ]
    header = ["scenario", "cohorts", *(f"{TESTS[at]}, {alpha:g}" for at, alpha in cells), "control"]
    hits, trials = _counts(null[..., : len(TESTS)], 1e-4)
    return _table(header, rows) + f"\nAt α = 0.0001, {hits} of {trials:,} tests reject.\n"


def power_table(found: Floats) -> str:
    rows = []
    for study, own in zip(power.STUDIES, found, strict=True):
        rows.append([study.test, study.trait, "both ways" if study.both_ways else "one way"])
        for alpha in power.ALPHAS:
            ours, theirs = np.mean(own <= alpha, axis=0)
            rows[-1] += (
                f"{ours:.2f}",
                f"{theirs:.2f}",
                f"{ours / theirs:.2f}" if theirs > 0.1 else "–",
            )
    figures = (each for a in power.ALPHAS for each in (f"power at {a:g}", "regression", "ratio"))
    header = ["test", "trait", "interactions", *figures]
    return _table(header, rows) + f"\nEach row has {found.shape[1]:,} cohorts.\n"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--rounds", type=int, default=15, help="of the null scenarios")
    parser.add_argument("--power-rounds", type=int, default=10)
    parser.add_argument("--seed", type=int, default=2)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    def rounds(make: Callable[[int, int], Floats], count: int) -> list[Floats]:
        stem = options.out / f"interactions.{make.__name__}.{options.seed}"
        return [
            _kept(Path(f"{stem}.{n}.npy"), partial(make, options.seed, n)) for n in range(count)
        ]

    parts, failed = [], []
    with threadpool_limits(1):
        if options.rounds:
            null = np.concatenate(rounds(null_round, options.rounds), axis=2)
            parts, failed = [null_table(null)], failures(null)
        if options.power_rounds:
            parts.append(power_table(np.concatenate(rounds(power_round, options.power_rounds), 1)))
    text = "\n".join([*parts, *(f"FAILED: {each}" for each in failed)])
    (options.out / "interactions.md").write_text(text)
    print(text)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
