"""`--kinship` and the warning without it, as a user meets them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spa_cli
from spa_cli.execution.journal import Journal
from spa_cli.results.provenance import read_record
from spa_cli.stats.scores.registry import TESTS
from tests.cohorts import invoke
from tests.genotypes import builders
from validation.relatives_cohorts import Pedigree, sibship

N, GENES, EACH = 600, 66, 12
IDS = [f"P{number:03}" for number in range(N)]
FILES = {"bfile": "c", "regions": "genes.bed", "pheno": "traits.tsv"}
RUN = "--bfile c --regions genes.bed --pheno traits.tsv --trait level,disease --covariates age"
RUN = [*RUN.split(), "--threads", "1", "--permutations", "200"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two thirds of the people are in sibships of four. G0 raises `planted`."""
    folder, rng = tmp_path_factory.mktemp("siblings"), np.random.default_rng(1)
    pedigree = Pedigree.draw(N, lambda seen: sibship(4 if seen < 400 else 1))
    genes = [pedigree.genotypes(rng, np.full(EACH, 0.004)).toarray().T for _ in range(GENES)]
    places = [(str(1 + gene % 22), 10**7 * (gene // 22)) for gene in range(GENES)]
    rows = [builders.Row(chrom, start + 1 + at) for chrom, start in places for at in range(EACH)]
    builders.write_plink1(folder / "c", np.vstack(genes), rows, IDS)
    lines = (f"{chrom}\t{at}\t{at + 99}\tG{gene}\n" for gene, (chrom, at) in enumerate(places))
    (folder / "genes.bed").write_text("".join(lines))
    traits = {
        "IID": IDS,
        "level": pedigree.liability(rng),
        "planted": pedigree.liability(rng) + 1.5 * genes[0].sum(axis=0),
        "disease": 1 * (pedigree.liability(rng) > 0),
        "familial": 1 * (pedigree.family_sizes > 1),
        "age": (age := rng.normal(size=N)),
        "weight": (weight := rng.normal(size=N)),
        "curved": rng.normal(age**2 + 3 * weight),
        "site": rng.choice(["north", "south"], N),
        **{f"null{number}": pedigree.liability(rng) for number in range(10)},
    }
    pd.DataFrame(traits).to_csv(folder / "traits.tsv", sep="\t", index=False)
    links = zip(pedigree.kinship.owners, pedigree.kinship.relatives, strict=True)
    (folder / "pairs").write_text("".join(f"{IDS[a]} {IDS[b]} 0.25\n" for a, b in links if a < b))
    for ending in "bed", "bim":
        (folder / f"parents.{ending}").symlink_to(folder / f"c.{ending}")
    families = zip(pedigree.families[pedigree.genotyped], IDS, strict=True)
    (folder / "parents.fam").write_text("".join(f"F{f} {i} pa ma 0 -9\n" for f, i in families))
    return folder


@pytest.fixture(autouse=True)
def _inside(folder, monkeypatch):
    monkeypatch.chdir(folder)


def scan(trait, **options):
    usual = {"kinship": "pairs", "max_maf": 0.05, "permutations": 199, "threads": 1}
    return spa_cli.scan(**FILES | usual | options, trait=trait)


def test_p_values_and_errors_are_right_with_it_and_too_small_without():
    aware, unaware = (scan("null*", tests="i1", kinship=each) for each in ("pairs", None))
    assert (aware.p <= 0.05).mean() == pytest.approx(0.05, abs=0.025)
    assert (unaware.p <= 0.05).mean() > 0.12
    assert (aware.effect / aware.effect_se).std() == pytest.approx(1, abs=0.08)
    assert (unaware.effect / unaware.effect_se).std() > 1.1


@pytest.mark.parametrize("trait", ["planted", "disease"])
def test_every_test_works_and_does_not_depend_on_the_others(trait):
    tests = [test for test in TESTS if test != "rb" or trait == "disease"]
    options = {"only": "G0", "env": "site", "covariates": "age"}
    (row,) = scan(trait, tests=tests, **options).to_dict("records")
    for test in "pstar", "gxe", "burden", "skato", "vt", "ws":
        assert row[f"p_{test}"] == scan(trait, tests=test, **options).p[0]
        assert row[f"p_{test}"] <= 0.01 or trait == "disease"


@pytest.mark.parametrize("options", [{"gene_p": True}, {"tests": "burden"}, {"strata": "site"}])
def test_a_strong_gene_has_a_tail(options):
    assert 1e-40 < scan("planted", only="G0", permutations=None, **options).p[0] < 1e-7


def test_a_pedigree_gives_what_its_pairs_do_and_is_warned_of_without(capsys):
    assert scan("level,disease", bfile="parents", kinship="Pedigree").equals(scan("level,disease"))
    assert "Give --kinship" not in capsys.readouterr().err
    scan("level", bfile="parents", kinship=None, only="G0")
    assert "parents.fam shows that 400 people in the run have a parent" in capsys.readouterr().err


def test_affected_siblings_leave_one_of_each_family(capsys):
    table = scan("familial", out="familial.tsv")
    assert set(table.n_samples) == {300}
    assert (
        "keeping 300 unrelated people of 600 for the whole run, with 100 cases"
        in capsys.readouterr().err
    )
    dropped = read_record("familial.tsv")["traits"]["familial"]["dropped"]
    assert dropped == {"relative of someone who is kept": 300}


def test_one_of_two_duplicates_is_dropped(capsys):
    Path("twins").write_text("P500 P501 0.499\n")
    table = scan("level", kinship="twins", only="G1")
    assert "dropped 1 person whose duplicate or identical twin is kept" in capsys.readouterr().err
    without = []
    for person in "P500", "P501":
        Path("one").write_text(person)
        without.append(scan("level", kinship=None, remove="one", only="G1"))
    assert any(map(table.equals, without))


def outputs(name):
    return Path(name).read_text(), read_record(name)["warnings"]


@pytest.mark.parametrize("kinship", [[], ["--kinship", "pairs"]])
def test_shards_and_a_resumed_run_give_the_same_table_and_warning(kinship, monkeypatch):
    for number in 1, 2, 3:
        invoke(*RUN, *kinship, "--shard", f"{number}/3", "--out", f"s{number}.tsv")
    invoke("merge", "s1.tsv", "s2.tsv", "s3.tsv", "--out", "merged.tsv")
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "discard", lambda _: None)
        invoke(*RUN, *kinship, "--out", "whole.tsv")
    whole, journal = outputs("whole.tsv"), Path("whole.tsv.journal")
    of_relatives = [text for text in whole[1] if "share their rarest" in text and "plink2" in text]
    of_inflation = [text for text in whole[1] if "λ" in text]
    assert (len(of_relatives), len(of_inflation)) == ((0, 0) if kinship else (1, 2))
    assert len(whole[1]) == len(of_relatives) + len(of_inflation)
    journal.write_text("".join(journal.read_text().splitlines(keepends=True)[:30]))
    invoke(*RUN, *kinship, "--resume", "--out", "whole.tsv")
    assert outputs("merged.tsv") == outputs("whole.tsv") == whole


def test_dask_gives_the_same_table_and_warning():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        for kinship in "pairs", None:
            scan("level,disease", kinship=kinship, out="local.tsv")
            scan("level,disease", kinship=kinship, out="remote.tsv", scheduler=client)
            assert outputs("remote.tsv") == outputs("local.tsv")


@pytest.mark.parametrize("trait", ["planted", "disease"])
def test_explain_agrees_with_the_run(trait):
    options = f"--trait {trait} --region G0 --max-maf 0.05 --permutations 199 --env site".split()
    invoke("explain", *RUN[:6], *options, "--kinship", "pairs", "--out", "aware")
    invoke("explain", *RUN[:6], *options, "--out", "unaware")
    aware, unaware = (json.loads(Path(f"{n}.json").read_text()) for n in ("aware", "unaware"))
    row = scan(trait, only="G0", env="site").iloc[0]
    assert float(aware["row"]["score_i1"]) == pytest.approx(row.score_i1)
    assert float(aware["row"]["p"]) == pytest.approx(row.p)
    low = np.exp(row.effect_low) if trait == "disease" else row.effect_low
    assert aware["burden"]["low"] == pytest.approx(low, rel=0.02)
    assert len({each["burden"]["high"] - each["burden"]["low"] for each in (aware, unaware)}) == 2
