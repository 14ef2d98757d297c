"""Deals the regions out among jobs that never hear from each other."""

import heapq
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from spa_cli.errors import UsageError


class Shard(NamedTuple):
    number: int  # from 1
    of: int

    def __str__(self) -> str:
        return f"{self.number}/{self.of}"

    def share(self, sizes: Sequence[float]) -> list[int]:
        """The places of this shard's regions. Each region, largest first, joins the least load."""
        overhead = sum(sizes) / (10 * len(sizes)) or 1.0  # a small region is not free
        loads = [(0.0, number) for number in range(1, min(self.of, len(sizes)) + 1)]
        own = []
        for place in sorted(range(len(sizes)), key=lambda place: -sizes[place]):
            load, number = loads[0]
            heapq.heapreplace(loads, (load + sizes[place] + overhead, number))
            if number == self.number:
                own.append(place)
        return sorted(own)


def parse_shard(text: str, variables: Mapping[str, str]) -> Shard:
    if text == "slurm":
        return _slurm_shard(variables)
    match = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise UsageError(
            f"--shard takes I/N, with I from 1 to N, or 'slurm'. It was given '{text}'."
        )
    return Shard(int(match[1]), int(match[2]))


def _slurm_shard(variables: Mapping[str, str]) -> Shard:
    try:
        task, first, last, count = (
            int(variables[f"SLURM_ARRAY_TASK_{name}"]) for name in ("ID", "MIN", "MAX", "COUNT")
        )
    except (KeyError, ValueError):
        raise UsageError(
            "--shard slurm works inside a job array, and SLURM_ARRAY_TASK_ID, _MIN, _MAX and "
            "_COUNT are not all set. Submit with sbatch --array=1-N, or give --shard I/N."
        ) from None
    if last - first + 1 != count or not first <= task <= last or (count == 1 and first > 1):
        raise UsageError(
            f"--shard slurm needs a whole array, such as --array=1-N, but this one has {count} "
            f"of the tasks from {first} to {last}. To run some shards again, give --shard I/N."
        )
    return Shard(task - first + 1, count)
