import os

import pytest

from spa_cli.cores import allowed_cores, cgroup_limits, scheduler_limits


@pytest.mark.parametrize(
    ("variables", "cores"),
    [
        ({"SLURM_CPUS_PER_TASK": "4", "SLURM_CPUS_ON_NODE": "8", "SLURM_STEP_NUM_TASKS": "2"}, 4),
        ({"SLURM_CPUS_ON_NODE": "8"}, 8),
        ({"SLURM_CPUS_ON_NODE": "8", "SLURM_STEP_NUM_TASKS": "8"}, 1),
        ({"NSLOTS": "3"}, 3),
        ({"SLURM_CPUS_PER_TASK": "", "NCPUS": "0"}, None),
    ],
)
def test_schedulers(variables, cores):
    assert min(scheduler_limits(variables), default=None) == cores


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "250000 100000"}, [2]),
        ("0::/", {"cpu.max": "max 100000"}, []),
        (
            "5:memory:/job\n4:cpu,cpuacct:/job",
            {
                "cpu,cpuacct/job/cpu.cfs_quota_us": "300000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
                "cpu,cpuacct/cpu.cfs_quota_us": "-1",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
            },
            [3],
        ),
        *(
            (
                "4:cpuacct,cpu:/job",
                {f"{mount}/job/cpu.cfs_quota_us": "200", f"{mount}/job/cpu.cfs_period_us": "100"},
                [2],
            )
            for mount in ("cpu,cpuacct", "cpuacct,cpu", "cpu")
        ),
    ],
)
def test_control_groups(tmp_path, membership, files, cores):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert list(cgroup_limits(tmp_path)) == cores


def test_the_least_limit_wins(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "64")
    assert allowed_cores() == 1
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert allowed_cores() == 1
