import os
import re
import subprocess

import pytest

from tests.cohorts import invoke
from tests.manual import ENVIRONMENT, ROOT, code_blocks
from tests.recipes.conftest import wait_for

pytestmark = pytest.mark.skipif(
    not os.environ.get("SPA_TEST_RECIPES"), reason="`make test-recipes` runs these"
)


@pytest.fixture
def expected(tmp_path, monkeypatch):
    """Lays out the recipes and their inputs in the working folder."""
    monkeypatch.chdir(tmp_path)
    inputs = {f"cohort.{end}": end for end in ("bed", "bim", "fam")}
    for name, end in (inputs | {"genes.bed": "regions.bed", "traits.tsv": "traits.tsv"}).items():
        (tmp_path / name).symlink_to(ROOT / "example_data" / f"cohort.{end}")
    for _, text in code_blocks("docs/clusters.md"):
        (tmp_path / re.search(r"^# (\S+)$", text, re.MULTILINE)[1]).write_text(text)
    return invoke("--bfile=cohort", "--regions=genes.bed", "--pheno=traits.tsv", "--trait=disease")


def test_a_slurm_array_and_its_merge(slurm, expected, tmp_path):
    subprocess.run(["bash", "-e", "submit.sh"], env=slurm, check=True)
    wait_for((tmp_path / "results.tsv").exists, "the merge")
    assert (tmp_path / "results.tsv").read_text() == expected
    logs = [path.read_text() for path in tmp_path.glob("slurm-*_*.out")]
    assert len(logs) == 4 and all("on 1 thread" in log for log in logs)


def test_dask_jobqueue(slurm, expected, tmp_path):
    subprocess.run(["python", "scan_on_dask.py"], env=slurm, check=True, timeout=300)
    assert (tmp_path / "results.tsv").read_text() == expected


def test_snakemake(expected, tmp_path):
    subprocess.run(["snakemake", "--cores", "2"], env=ENVIRONMENT, check=True)
    assert (tmp_path / "results.tsv").read_text() == expected
