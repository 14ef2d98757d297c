"""Files that released versions wrote. They are never made again, and must always open."""

import shutil
from pathlib import Path

import pytest

from spa_cli.results.table import read_table
from tests.cohorts import invoke

RUN = "--vcf cohort.vcf --regions genes.bed --pheno traits.tsv --max-maf 0.5 --permutations 200"


@pytest.fixture(params=sorted(Path(__file__).with_name("stored").iterdir()), ids=lambda p: p.name)
def stored(request, tmp_path, monkeypatch):
    shutil.copytree(request.param, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return read_table("whole.tsv")


def assert_holds(path, earlier):
    table = read_table(path)
    for name in earlier.columns:
        assert table.column(name) == earlier.column(name)


def test_shards_merge(stored):
    invoke("merge", "shard1.tsv", "shard2.tsv", "--out", "merged.tsv")
    assert_holds("merged.tsv", stored)


def test_a_journal_resumes_without_testing_anything_again(stored, monkeypatch):
    monkeypatch.delattr("spa_cli.analysis.batches.load_region")
    invoke(*RUN.split(), "--resume", "--out", "killed.tsv")
    assert_holds("killed.tsv", stored)


def test_a_table_and_its_record_make_a_report(stored):
    invoke("report", "whole.tsv", "--out", "page.html")
    page = Path("page.html").read_text()
    assert all(name in page for name in [*stored.column("region"), "cohort.vcf"])
