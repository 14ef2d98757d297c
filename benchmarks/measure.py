"""Runs programs and reports their cost. It stays small, as a child's peak memory includes it."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

SPA_TEST = (sys.executable, "-m", "spa_cli")
EXAMPLE = Path(__file__).parent.parent / "example_data" / "cohort"


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    mib: float


def measure(*command: object, repeats: int = 1) -> Cost:
    """The least of each figure over the repeats."""
    return Cost(*map(min, zip(*(_measure_once(command) for _ in range(repeats)), strict=True)))


def _measure_once(command: Sequence[object]) -> Cost:
    words = list(map(str, command))
    started = time.perf_counter()
    child = subprocess.Popen(words, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise SystemExit(f"{' '.join(words)} ended with status {child.returncode}.")
    mib = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Cost(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, mib)


def require(*programs: str) -> None:
    if lacking := [program for program in programs if not shutil.which(program)]:
        raise SystemExit(f"This benchmark needs {' and '.join(lacking)} on the PATH.")


@contextmanager
def null_cohort(
    people: int, regions: int, variants: int, maf_range: str, *options: object
) -> Iterator[Path]:
    """The prefix of a simulated cohort with a binary trait, in a temporary folder."""
    with tempfile.TemporaryDirectory() as folder:
        prefix = Path(folder, "cohort")
        measure(
            *SPA_TEST, "simulate", "--quiet", "--n-samples", people, "--n-regions", regions,
            "--n-variants", variants, "--maf-range", maf_range, "--out", prefix, *options,
        )  # fmt: skip
        yield prefix


def scan(prefix: Path, *options: object) -> tuple[object, ...]:
    """The command for a run on a simulated cohort. The options name the genotypes."""
    return (
        *SPA_TEST, "run", "--quiet", "--regions", f"{prefix}.regions.bed",
        "--pheno", f"{prefix}.traits.tsv", "--trait", "disease", *options,
    )  # fmt: skip


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |")
    print()


def report_targets(targets: dict[str, bool]) -> int:
    """Also gives the exit status."""
    for target, met in targets.items():
        print(f"- {'met' if met else 'NOT met'}: {target}")
    print(flush=True)
    return 0 if all(targets.values()) else 1
