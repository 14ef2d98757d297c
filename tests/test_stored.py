"""Files that released versions wrote. They are never made again, and must always open."""

import json
import os
import re
import shutil
import threading
import zlib
from pathlib import Path

import pytest

from spa_cli import SpaError
from spa_cli.analysis import batches
from spa_cli.execution import fingerprint
from spa_cli.execution.journal import Journal
from spa_cli.results import schema
from spa_cli.results.counts import Limit, loaded_counts, stored_counts
from spa_cli.results.provenance import read_record
from spa_cli.results.table import read_table
from spa_cli.stats.scores.model import Status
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


def test_an_old_journals_variants_gain_the_newer_column(stored, monkeypatch):
    invoke(*RUN.split(), "--variants-out", "fresh.tsv")
    header, *listed = Path("fresh.tsv").read_text().splitlines()
    journal = Path("killed.tsv.journal")
    first, *regions = (json.loads(line[9:]) for line in journal.read_text().splitlines())
    width = header.split("\t").index("max_mac") if first["format_version"] == 1 else None
    for region in regions:
        own = (line.split("\t") for line in listed if line.split("\t")[1] == region["name"])
        region["variant_lines"] = "".join("\t".join(fields[:width]) + "\n" for fields in own)
    payloads = (json.dumps(each).encode() for each in (first | {"lists_variants": True}, *regions))
    journal.write_bytes(b"".join(b"%08x %b\n" % (zlib.crc32(each), each) for each in payloads))
    monkeypatch.delattr("spa_cli.analysis.batches.load_region")
    invoke(*RUN.split(), "--resume", "--out", "killed.tsv", "--variants-out", "resumed.tsv")
    assert Path("resumed.tsv").read_text() == Path("fresh.tsv").read_text()


def test_a_table_and_its_record_make_a_report(stored):
    invoke("report", "whole.tsv", "--out", "page.html")
    page = Path("page.html").read_text()
    assert all(name in page for name in [*stored.column("region"), "cohort.vcf"])


@pytest.mark.parametrize(
    ("name", "digest"),
    [
        ("cohort.vcf", "10d39ae190b3dfe6"),
        ("genes.bed", "82e66885d1b5d245"),
        ("traits.tsv", "3a4c298918db9f3f"),
    ],
)
def test_a_pipe_has_the_hash_that_format_1_gave_it(stored, name, digest):
    pipe = Path(f"piped.{name}")
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_bytes, args=[Path(name).read_bytes()], daemon=True).start()
    invoke(*RUN.replace(name, str(pipe)).split(), "--weights", "beta", "--out", "new.tsv")
    (piped,) = (each for each in read_record("new.tsv")["inputs"] if each["path"] == str(pipe))
    assert piped["parsed_sha256"][:16] == digest


@pytest.fixture
def next_format(monkeypatch):
    """A later release, which has added a column."""
    version, describe = schema.FORMAT_VERSION + 1, batches.describe_row
    added = schema.Column("later", float, ".2f", since=version)
    monkeypatch.setattr(schema, "FORMAT_VERSION", version)
    monkeypatch.setattr(schema, "COLUMNS", (*schema.COLUMNS, added))
    monkeypatch.setattr(batches, "describe_row", lambda *given: describe(*given) | {"later": 0.5})


def correct(monkeypatch, option):
    """That release also corrected the runs that have the option."""
    correction = fingerprint.Correction(
        schema.FORMAT_VERSION, "a misread", lambda record: bool(record["settings"][option])
    )
    monkeypatch.setattr(fingerprint, "CORRECTIONS", (correction,))


def later_by_region(path):
    table = read_table(path)
    assert table.columns[-1] == "later"
    return dict(zip(table.column("region"), table.column("later"), strict=True))


def test_after_a_new_column_old_tables_report_and_old_shards_merge(stored, next_format):
    assert read_table("whole.tsv").column("later") == ["NA"] * 3
    invoke("report", "whole.tsv", "--out", "page.html")
    invoke("merge", "shard1.tsv", "shard2.tsv", "--out", "merged.tsv")
    assert_holds("merged.tsv", stored)
    assert set(later_by_region("merged.tsv").values()) == {"NA"}
    assert read_record("merged.tsv")["format_version"] == schema.FORMAT_VERSION


def test_after_a_new_column_an_old_journal_takes_new_regions(stored, next_format, monkeypatch):
    correct(monkeypatch, "bfile")
    journal = Path("killed.tsv.journal")
    journal.write_text("".join(journal.read_text().splitlines(keepends=True)[:-1]))
    monkeypatch.setattr(Journal, "discard", lambda _: None)
    for _ in "adds GENE2 to the journal", "reads it back":
        invoke(*RUN.split(), "--resume", "--out", "killed.tsv")
        assert later_by_region("killed.tsv") == {"EMPTY": "NA", "GENE1": "NA", "GENE2": "0.50"}
        assert any(re.search("NA in .*later", w) for w in read_record("killed.tsv")["warnings"])
        monkeypatch.setattr(batches, "load_region", None)


def test_old_and_new_shards_are_joined_unless_a_correction_parts_them(
    stored, next_format, monkeypatch
):
    invoke(*RUN.split(), "--shard", "2/2", "--out", "new2.tsv")
    (redone,) = read_table("new2.tsv").column("region")
    invoke("merge", "shard1.tsv", "new2.tsv", "--out", "merged.tsv")
    assert [name for name, x in later_by_region("merged.tsv").items() if x != "NA"] == [redone]

    correct(monkeypatch, "vcf")
    with pytest.raises(SpaError, match=r"shard1.tsv is from before .* a misread.* Redo"):
        invoke("merge", "shard1.tsv", "new2.tsv")
    invoke("merge", "shard1.tsv", "shard2.tsv", "--out", "old.tsv")
    assert_holds("old.tsv", stored)
    assert "corrected a misread" in read_record("old.tsv")["warnings"][0]


def test_a_journal_from_before_a_correction_is_refused_and_kept(stored, next_format, monkeypatch):
    correct(monkeypatch, "vcf")
    before = Path("killed.tsv.journal").read_bytes()
    with pytest.raises(SpaError, match=r"corrected a misread.* redo"):
        invoke(*RUN.split(), "--resume", "--out", "killed.tsv")
    assert Path("killed.tsv.journal").read_bytes() == before


def test_counts_are_stored_under_the_keys_of_format_1():
    names = [
        "all: too_many_variants", "i2: too_many_pairs", "missing calls", "missing calls in cases",
        "repeated names", "the tail estimate of i1: too_many_carriers", "unadjusted on X",
        "unevenly missing", "variants not_in_genotypes", "variants used",
    ]  # fmt: skip
    stored = {"height": {name: count for count, name in enumerate(names, start=1)}}
    counts = loaded_counts(stored)
    assert counts["height"][Limit("i1", Status.TOO_MANY_CARRIERS, tail=True)] == 6
    assert stored_counts(counts) == stored


@pytest.mark.parametrize(
    ("option", "entry", "corrected"),
    [
        ("covariates", "PC[1-10]", True),
        ("covariates", "PC[1-5]", False),
        ("missing", "PC*=-1", True),
        ("missing", "age=?", False),
    ],
)
def test_format_1_misread_ranges_of_columns(stored, option, entry, corrected):
    record = read_record("whole.tsv") | {"format_version": 1}
    record["settings"][option] = [entry]
    assert ("a range or a glob" in fingerprint.corrections(record, 2)) == corrected


def test_runs_that_coded_a_trait_differently_are_not_joined(stored):
    one, other = read_record("whole.tsv"), read_record("whole.tsv")
    one["settings"]["trait"], other["settings"]["trait"] = ["y"], ["y", "y"]
    assert fingerprint.difference(one, other) is None
    trait = next(iter(other["traits"].values()))
    trait["type"] = "quantitative" if trait["type"] == "binary" else "binary"
    assert "was read differently" in fingerprint.difference(one, other)
