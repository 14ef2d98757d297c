"""How many cores the job may use: the least that any of its overseers allows."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

# Slurm, Grid Engine, LSF, Torque and PBS Pro.
_SCHEDULER_VARIABLES = ("SLURM_CPUS_PER_TASK", "NSLOTS", "LSB_DJOB_NUMPROC", "PBS_NUM_PPN", "NCPUS")


def allowed_cores() -> int:
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [own or 1, *scheduler_limits(os.environ), *cgroup_limits(Path("/"))]
    return max(1, min(limits))


def scheduler_limits(variables: Mapping[str, str]) -> Iterator[int]:
    numbers = {name: int(text) for name, text in variables.items() if text.isdecimal()}
    yield from (numbers[name] for name in _SCHEDULER_VARIABLES if numbers.get(name))
    if numbers.get("SLURM_CPUS_ON_NODE"):
        # Without -c, each of several tasks under srun has been given one core.
        shared = "SLURM_CPUS_PER_TASK" not in numbers and numbers.get("SLURM_STEP_NUM_TASKS", 1) > 1
        yield 1 if shared else numbers["SLURM_CPUS_ON_NODE"]


def cgroup_limits(root: Path) -> Iterator[int]:
    """The quotas, in whole cores, of the process's control groups and of all above them."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, path = membership.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        # CentOS 7 lists cpuacct,cpu and mounts cpu,cpuacct. Some containers have only cpu.
        mounts = [root / "sys/fs/cgroup" / name for name in (controllers, "cpu,cpuacct", "cpu")]
        mount = next(filter(os.path.isdir, mounts), mounts[0])
        group = Path(path.lstrip("/"))
        for level in group, *group.parents:
            folder = mount / level
            with suppress(OSError, ValueError):  # no such file, or "max"
                text = " ".join((folder / name).read_text() for name in files)
                quota, period = map(int, text.split())
                if quota > 0:
                    yield quota // period
