"""Type I error and power among relatives: python -m validation.relatives --out DIR"""

import logging
import multiprocessing
import os
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import click
import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from spa_cli.arrays import Flags
from validation.calibration_scenarios import ALPHAS, Claim
from validation.calibration_verdict import POOLED, Rate
from validation.relatives_cohorts import DESIGNS, SCENARIOS, Scenario
from validation.relatives_trials import (
    SUITES,
    Piece,
    binary_power,
    noncentralities,
    null_rejections,
)

_FALSE_ALARM = 0.05  # for the whole table
_LEAST_EFFICIENCY = 0.9
# For each cohort: the suite, whether --kinship is given, and the numbers of regions and traits.
# A trait's regions share their draws, so a rate's error can be judged only from many traits.
_PLAN = (
    ("default", True, 250, 16),
    ("gene", True, 100, 6),
    ("others", True, 60, 6),
    ("default", False, 120, 8),
)


@click.command()
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), required=True)
@click.option("--people", default=6_000, show_default=True, help="In each cohort.")
@click.option("--cohorts", default=4, show_default=True, help="For each scenario.")
@click.option("--seed", default=1, show_default=True)
@click.option("--threads", type=click.IntRange(1), default=os.cpu_count(), help="[all cores]")
@click.option("--resume", is_flag=True, help="Use the cohorts that an earlier run finished.")
def main(out: Path, people: int, cohorts: int, seed: int, threads: int, resume: bool) -> None:
    """Fail if a rate with --kinship is significantly above nominal, or its power falls short."""
    pieces = [
        Piece(scenario, suite, aware, people, regions, traits, seed, len(_PLAN) * cohort + step)
        for cohort in range(cohorts)
        for scenario in SCENARIOS
        for step, (suite, aware, regions, traits) in enumerate(_PLAN)
    ]
    # A biobank's inflation is slight, and takes more tests to show.
    slight, first = Scenario("biobank", "normal"), len(_PLAN) * cohorts
    pieces += [
        Piece(slight, "default", False, people, 120, 40, seed, first + number)
        for number in range(cohorts)
    ]
    store = out / "relatives_cohorts"
    store.mkdir(parents=True, exist_ok=True)
    _prepare_process()
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(threads, context, _prepare_process) as pool:
        results = (pool.map if threads > 1 else map)(partial(_stored, store, resume), pieces)
        rates = rates_of(dict(zip(tqdm(pieces, unit="cohort", disable=None), results, strict=True)))
    efficiencies = {design: noncentralities(design, people, 40, seed) for design in DESIGNS[:3]}
    powers = {trait: binary_power(trait, people, 50 * cohorts, seed) for trait in ("1:4", "1:50")}

    report = "\n".join([*_rate_tables(rates), *_power_tables(efficiencies, powers)])
    (out / "relatives.md").write_text(report + "\n")
    click.echo(report)
    if failed := [*rate_failures(rates), *power_failures(efficiencies, powers)]:
        sys.exit("\n".join(f"FAILED: {line}" for line in failed))


def _prepare_process() -> None:
    logging.getLogger("spa_cli").setLevel(logging.ERROR)  # of skewed traits, for each one
    threadpool_limits(1)


def _stored(store: Path, resume: bool, piece: Piece) -> Flags:
    name = "-".join(map(str, [piece.scenario.name, *piece[1:]]))
    path = store / ("".join(each if each.isalnum() else "_" for each in name) + ".npz")
    if not (resume and path.exists()):
        np.savez_compressed(draft := path.with_suffix(".draft.npz"), null_rejections(piece))
        draft.replace(path)
    with np.load(path) as arrays:
        return np.asarray(arrays["arr_0"])


def rates_of(results: Mapping[Piece, Flags]) -> list[Rate]:
    """Each scenario's. A slight excess shows in all those with --kinship, or a design's without."""
    parts: dict[tuple[Claim, str, str], list[Flags]] = defaultdict(list)
    for piece, rejected in results.items():
        claim = Claim.VALID if piece.aware else Claim.CONFOUNDED
        for name in piece.scenario.name, POOLED if piece.aware else piece.scenario.design:
            for place, test in enumerate(SUITES[piece.suite]):
                parts[claim, name, test].append(rejected[:, :, place])
    return [
        Rate.of(*key, alpha, at_level)
        for key, own in parts.items()
        for alpha, at_level in zip(ALPHAS, np.moveaxis(np.concatenate(own), 2, 0), strict=False)
    ]


def rate_failures(rates: Sequence[Rate]) -> Iterator[str]:
    inflated = [rate for rate in rates if rate.p_excess < _FALSE_ALARM / len(rates)]
    for rate in inflated:
        if rate.claim is Claim.VALID:
            yield f"{rate.scenario}: {rate.test} rejects {rate.rate:.3g} at α = {rate.alpha:g}"

    def designs(of: Sequence[Rate]) -> set[str]:
        return {rate.scenario.split(",")[0] for rate in of if rate.claim is Claim.CONFOUNDED}

    for design in sorted(designs(rates) - designs(inflated)):
        yield f"{design}: nothing is inflated without --kinship, so giving it proves nothing"


Pairs = Mapping[str, tuple[float, float]]  # ours, and then the peer's


def power_failures(efficiencies: Pairs, powers: Pairs) -> Iterator[str]:
    for design, (ours, exact) in efficiencies.items():
        if ours < _LEAST_EFFICIENCY * exact:
            yield f"{design}: burden has {ours / exact:.0%} of the mixed model's noncentrality"
    for trait, (ours, removing) in powers.items():
        if ours <= removing:
            yield f"biobank, {trait}: power is {ours:.3f}, and {removing:.3f} without the relatives"


def _rate_tables(rates: Sequence[Rate]) -> Iterator[str]:
    found = {(rate.claim, rate.scenario, rate.test, rate.alpha): rate for rate in rates}

    def ratios(claim: Claim, scenario: str, test: str, alphas: Sequence[float]) -> str:
        return " / ".join(f"{found[claim, scenario, test, a].rate / a:.2f}" for a in alphas)

    yield "Rejection rate ÷ α, at 0.01 without --kinship, and at 0.05 / 0.01 / 0.001 with it.\n"
    yield "| scenario | `i1` without | `i1` | `pstar` | `burden` |\n|---|--:|--:|--:|--:|"
    for name in (scenario.name for scenario in SCENARIOS):
        valid = (ratios(Claim.VALID, name, test, ALPHAS[:3]) for test in ("i1", "pstar", "burden"))
        yield f"| {name} | {ratios(Claim.CONFOUNDED, name, 'i1', [0.01])} | {' | '.join(valid)} |"
    controls = (f"{name} {ratios(Claim.CONFOUNDED, name, 'i1', [0.05])}" for name in DESIGNS)
    yield f"\nWithout --kinship, `i1` at 0.05 over the four traits: {', '.join(controls)}."
    yield f"\n| all scenarios | tests | {' | '.join(map(str, ALPHAS))} |\n|---|{'--:|' * 5}"
    for test in (test for suite in SUITES.values() for test in suite):
        own = [found[Claim.VALID, POOLED, test, alpha] for alpha in ALPHAS]
        cells = (f"{rate.rate / rate.alpha:.2f} ({rate.rejections:,})" for rate in own)
        yield f"| `{test}` | {own[0].trials:,} | {' | '.join(cells)} |"
    valid_rates = [rate for rate in rates if rate.claim is Claim.VALID]
    worst = min(valid_rates, key=lambda rate: rate.p_excess)
    yield (
        f"\nOf {len(valid_rates):,} rates with --kinship, the clearest excess is {worst.test} in "
        f"{worst.scenario} at {worst.alpha:g}: {worst.rate / worst.alpha:.2f} times, "
        f"p = {worst.p_excess:.2g}."
    )


def _power_tables(efficiencies: Pairs, powers: Pairs) -> Iterator[str]:
    yield "\n| normal trait | noncentrality | of the exact mixed model | share |\n|---|--:|--:|--:|"
    for design, (ours, exact) in efficiencies.items():
        yield f"| {design} | {ours:.1f} | {exact:.1f} | {ours / exact:.1%} |"
    yield "\n| biobank | power with --kinship | with relatives removed |\n|---|--:|--:|"
    for trait, (ours, removing) in powers.items():
        yield f"| {trait} | {ours:.3f} | {removing:.3f} |"


if __name__ == "__main__":
    main()
