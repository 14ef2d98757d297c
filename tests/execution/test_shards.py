import json
import os
import threading
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spa_cli import SpaError, scan
from spa_cli.analysis import batches
from spa_cli.execution.shards import Shard, parse_shard
from tests.cohorts import invoke
from tests.genotypes import builders


@given(st.lists(st.integers(0, 1000), min_size=1, max_size=60), st.integers(1, 9))
def test_shards_hold_each_region_once_and_are_balanced(sizes, count):
    shares = [Shard(number, count).share(sizes) for number in range(1, count + 1)]
    assert sorted(place for share in shares for place in share) == list(range(len(sizes)))
    costs = [size + (sum(sizes) / len(sizes) / 10 or 1) for size in sizes]
    loads = [sum(costs[place] for place in share) for share in shares]
    assert max(loads) - min(loads) <= max(costs) + 1e-9


def array(task, first, last, count):
    numbers = {"ID": task, "MIN": first, "MAX": last, "COUNT": count}
    return {f"SLURM_ARRAY_TASK_{name}": str(number) for name, number in numbers.items()}


def test_an_array_may_start_at_0_or_1():
    assert parse_shard("slurm", array(0, 0, 4, 5)) == (1, 5)
    assert parse_shard("slurm", array(5, 1, 5, 5)) == (5, 5)


@pytest.mark.parametrize(
    ("text", "variables"),
    [
        ("0/3", {}), ("4/3", {}), ("3", {}), ("slurm", {}),
        ("slurm", array(3, 3, 7, 2)), ("slurm", array(3, 3, 3, 1)), ("slurm", array(3, 3, 4, 2)),
    ],
)  # fmt: skip
def test_a_shard_that_is_not_one_of_a_whole_set_is_refused(text, variables):
    with pytest.raises(SpaError, match="--shard"):
        parse_shard(text, variables)


@pytest.mark.parametrize("finished", [True, False])
def test_the_first_tasks_of_an_array_never_replace_its_shards(study, monkeypatch, finished):
    def run_task(*numbers):
        for name, value in array(*numbers).items():
            monkeypatch.setenv(name, value)
        study.printed(shard="slurm", out=study.folder / "1.tsv")
        return files()

    def files():
        return {path: path.read_bytes() for path in study.folder.glob("1.tsv*")}

    before = run_task(1, 1, 4, 4)
    assert run_task(1, 1, 4, 4) == before
    if not finished:
        monkeypatch.setattr("spa_cli.execution.journal.Journal.discard", lambda _: None)
        run_task(1, 1, 4, 4)
        for name in "1.tsv", "1.tsv.json":
            (study.folder / name).unlink()
        before = files()
    for last in 1, 2:
        with pytest.raises(SpaError, match=f"is shard 1/4.* with shard 1/{last}.*--shard I/N"):
            run_task(1, 1, last, last)
        assert files() == before


def make_shards(study, count, name="shard", **options):
    paths = [study.folder / f"{name}{number}.tsv" for number in range(1, count + 1)]
    for number, path in enumerate(paths, 1):
        study.printed(shard=f"{number}/{count}", out=path, **options)
    return paths


@pytest.mark.parametrize("count", [1, 3, 11])
def test_merge_writes_the_bytes_of_an_unsharded_run(study, count):
    with (study.folder / "genes.bed").open("a") as regions:
        regions.write("1\t90000\t91000\t=EMPTY\n")
    options = {"trait": "level,disease", "max_maf": "0.015,0.1", "weights": "beta", "env": "site"}
    options["tests"] = "pstar,gxe_global"
    whole, merged = study.folder / "whole.tsv", study.folder / "merged.tsv"
    study.printed(out=whole, **options)
    paths = make_shards(study, count, **options)
    invoke("merge", *reversed(paths), "--out", merged)
    assert merged.read_bytes() == whole.read_bytes()
    assert Path(f"{merged}.json").read_bytes() == Path(f"{whole}.json").read_bytes()
    assert invoke("merge", *paths) == whole.read_text()


def test_a_shard_loads_only_its_own_regions(study, monkeypatch):
    loaded, load = [], batches.load_region
    monkeypatch.setattr(batches, "load_region", lambda *given: loaded.append(1) or load(*given))
    study.printed(shard="2/4", out=study.folder / "out.tsv")
    assert len(loaded) == 2


def test_merge_names_missing_and_repeated_shards(study):
    paths = make_shards(study, 4)
    with pytest.raises(SpaError, match=r"shard 1/4 is repeated .*2 shards missing: 2/4, 4/4"):
        invoke("merge", paths[0], paths[0], paths[2])


@pytest.mark.parametrize(
    ("change", "message"),
    [({"seed": 2}, r"--seed differs \(1 against 2\)"), ({"max_maf": 0.2}, "--max-maf differs")],
)
def test_merge_refuses_other_settings(study, change, message):
    first, second = make_shards(study, 2)[0], make_shards(study, 2, "other", **change)[1]
    with pytest.raises(SpaError, match=message):
        invoke("merge", first, second)


def test_inputs_are_compared_by_content_and_not_by_name(study):
    first = make_shards(study, 2)[0]
    copy = study.folder / "copy.tsv"
    copy.write_bytes((study.folder / "traits.tsv").read_bytes())
    assert invoke("merge", first, make_shards(study, 2, "same", pheno=copy)[1]) == study.printed()
    study.genotypes[0, 0] = 2 - study.genotypes[0, 0]
    study.save()
    with pytest.raises(SpaError, match=r"the content of .*cohort.vcf.gz differs"):
        invoke("merge", first, make_shards(study, 2, "other")[1])


@pytest.mark.parametrize(
    ("option", "name", "old", "new"),
    [
        ("pheno", "traits.tsv", b"P0001\t", b"Q0001\t"),
        ("regions", "genes.bed", b"\t500\t1000", b"\t600\t1000"),
        ("vcf", "plain.vcf", b"0/0", b"0/1"),
    ],
)
def test_piped_inputs_are_compared_too(study, option, name, old, new):
    builders.write_vcf(study.folder / "plain.vcf", study.genotypes)
    text = (study.folder / name).read_bytes()
    paths = [study.folder / f"{number}.tsv" for number in range(3)]
    for path, shard, content in zip(
        paths, ["1/2", "2/2", "2/2"], [text, text, text.replace(old, new, 1)], strict=True
    ):
        pipe = study.folder / f"pipe{path.stem}.{name}"
        os.mkfifo(pipe)
        threading.Thread(target=pipe.write_bytes, args=[content], daemon=True).start()
        study.printed(shard=shard, out=path, **{option: pipe})
    assert invoke("merge", paths[0], paths[1]) == study.printed()
    with pytest.raises(SpaError, match=r"the content of .*pipe0.* differs"):
        invoke("merge", paths[0], paths[2])


def test_merge_refuses_what_is_no_whole_shard(study):
    first, second = make_shards(study, 2)
    whole = study.folder / "whole.tsv"
    study.printed(out=whole)
    with pytest.raises(SpaError, match="a whole run's table"):
        invoke("merge", first, second, whole)
    with pytest.raises(SpaError, match="shards 1/2 and 2/3"):
        invoke("merge", first, make_shards(study, 3, "other")[1])
    with pytest.raises(SpaError, match="one of the inputs"):
        invoke("merge", first, second, "--out", first)
    second.write_text("".join(second.read_text().splitlines(keepends=True)[:-1]))
    with pytest.raises(SpaError, match=r"does not agree with its \.json"):
        invoke("merge", first, second)
    record = Path(f"{first}.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format_version": 99}))
    with pytest.raises(SpaError, match="Upgrade"):
        invoke("merge", first)
    record.unlink()
    with pytest.raises(SpaError, match=r"\.json is missing"):
        invoke("merge", first)


def test_shards_with_nothing_to_test_succeed_but_their_merge_does_not(study):
    paths = make_shards(study, 2, max_maf=0.0001)
    with pytest.raises(SpaError, match="no region has a usable variant"):
        invoke("merge", *paths)


@pytest.mark.parametrize("option", [{"shard": "1/2"}, {"resume": True}])
def test_shards_and_resuming_need_out(study, option):
    with pytest.raises(SpaError, match="needs --out"):
        study.printed(**option)


@pytest.mark.parametrize(
    ("old", "new"),
    [('"of"', '"off"'), ('"version"', '"v"'), ('"variants used": 2', '"variants used": 3')],
)
def test_merge_refuses_a_damaged_record(study, old, new):
    paths = make_shards(study, 2)
    record = Path(f"{paths[1]}.json")
    record.write_text(record.read_text().replace(old, new))
    with pytest.raises(SpaError, match=r"does not agree with its \.json"):
        invoke("merge", *paths)


def test_odd_names_survive_shards(study):
    names = ["NA", "=1+1", "'=1+1", "é☃", "a b", "-5", "nan", "A,B"]
    lines = (f"1\t{500 * g}\t{500 * g + 500}\t{name}\n" for g, name in enumerate(names))
    (study.folder / "genes.bed").write_text("".join(lines))
    study.table = study.table.rename(columns={"level": "=lé vel"})
    study.table.to_csv(study.folder / "traits.tsv", sep="\t", index=False)
    options = {"trait": "=lé vel,disease"}
    assert invoke("merge", *make_shards(study, 2, **options)) == study.printed(**options)
    assert set(scan(**study.options(**options)).region) == set(names)


def pair_of_inputs(study, option):
    """Two values of the option that differ in one entry."""
    if option in ("pheno", "covar_file"):
        return study.table, study.table.assign(age=study.table.age.mask(study.table.index == 0, 9))
    text = {
        "kinship": "IID1\tIID2\tKINSHIP\nP0000\tP000{}\t0.25\n",
        "extract": "v0\nv{}\n",
        "region_pairs": "GENE0\tGENE1\nGENE1\tGENE2\nGENE0\tGENE{}\n",
    }[option]
    paths = [study.folder / f"list{entry}.txt" for entry in (2, 3)]
    for entry, path in enumerate(paths, start=2):
        path.write_text(text.format(entry))
    return paths


@pytest.mark.parametrize("option", ["kinship", "extract", "region_pairs", "pheno", "covar_file"])
def test_lists_and_dataframes_are_compared_by_content(study, option):
    paths = [study.folder / f"{number}.tsv" for number in (1, 2)]
    for number, value in enumerate(pair_of_inputs(study, option), start=1):
        options = study.options(**{option: value}, covariates="age", quiet=True)
        scan(**options, shard=f"{number}/2", out=paths[number - 1])
    with pytest.raises(SpaError, match=r"the content of (.*list2.txt|<.* DataFrame>) differs"):
        invoke("merge", *paths)
