"""Type I error in confounded cohorts: python -m validation.calibration --out DIR"""

import multiprocessing
import os
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import click
import numpy as np
from tqdm import tqdm

from validation.calibration_scenarios import GENE_P_SCENARIOS, SCENARIOS, Claim
from validation.calibration_trials import Piece, Trials, run_piece

_REGIONS = 200


@click.command()
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), required=True)
@click.option("--gene-p", is_flag=True, help="That test on exomes, in place of the paper's.")
@click.option("--people", default=10_000, show_default=True, help="In each cohort.")
@click.option("--cohorts", default=10, show_default=True, help="For each adjusted scenario.")
@click.option("--traits", default=50, show_default=True, help="For each cohort.")
@click.option("--only", multiple=True, type=click.Choice([each.name for each in SCENARIOS]))
@click.option("--threads", type=click.IntRange(1), default=os.cpu_count(), help="[all cores]")
@click.option("--resume", is_flag=True, help="Use the cohorts that an earlier run finished.")
def main(
    out: Path,
    gene_p: bool,
    people: int,
    cohorts: int,
    traits: int,
    only: Sequence[str],
    threads: int,
    resume: bool,
) -> None:
    """Measure type I error, and fail if an adjusted rate is significantly above nominal."""
    from validation.calibration_report import write_report
    from validation.calibration_verdict import failures, rates_of

    # Controls and limits are so far from nominal that one cohort shows it.
    pieces = {
        scenario: [
            Piece(scenario, number, people, _REGIONS, traits)
            for number in range(cohorts if scenario.claim is Claim.VALID else 1)
        ]
        for scenario in (GENE_P_SCENARIOS if gene_p else SCENARIOS)
        if scenario.name in only or not only
    }
    if not pieces:
        raise click.UsageError("--only names no scenario of --gene-p.")
    stem = out / ("calibration_gene_p" if gene_p else "calibration")
    store = Path(f"{stem}_cohorts")
    store.mkdir(parents=True, exist_ok=True)
    wanted = [piece for own in pieces.values() for piece in own]
    _run(
        [piece for piece in wanted if not (resume and _path(store, piece).exists())], store, threads
    )

    trials = {scenario: _load(own, store) for scenario, own in pieces.items()}
    rates = rates_of(trials)
    table = write_report(rates, trials, stem)
    click.echo(table)
    if failed := failures(rates, trials):
        sys.exit("\n".join(f"FAILED: {line}" for line in failed))


def _run(pieces: Sequence[Piece], store: Path, threads: int) -> None:
    # Processes, because these short runs spend much of their time in Python.
    with ProcessPoolExecutor(threads, multiprocessing.get_context("spawn")) as pool:
        results = (pool.map if threads > 1 else map)(run_piece, pieces)
        for piece, trials in zip(tqdm(pieces, unit="cohort", disable=None), results, strict=True):
            partial = store / "partial.npz"
            np.savez_compressed(partial, **trials._asdict())
            partial.replace(_path(store, piece))


def _path(store: Path, piece: Piece) -> Path:
    name = "".join(letter if letter.isalnum() else "_" for letter in piece.scenario.name)
    return store / f"{name}-{piece.people}-{piece.traits}-{piece.number}.npz"


def _load(pieces: Sequence[Piece], store: Path) -> Trials:
    stored = []
    for piece in pieces:
        with np.load(_path(store, piece)) as arrays:
            stored.append(Trials(**arrays))
    return Trials(*map(np.concatenate, zip(*stored, strict=True)))


if __name__ == "__main__":
    main()
