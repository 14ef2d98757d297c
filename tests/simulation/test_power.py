import io
import json

import numpy as np
import pandas as pd
import pytest

import spa_cli
from spa_cli.errors import DataError, UsageError
from spa_cli.simulation import power
from spa_cli.simulation.power import (
    PowerSettings,
    draw_replicate,
    most_permutations,
    replicate_p_values,
)
from tests.simulation.commands import spa_test


def table(options, *more):
    text = spa_test(f"power --quiet {options}", *more).stdout
    return pd.read_table(io.StringIO(text), dtype={"scenario": str})


def test_a_rate_depends_on_no_thread_and_no_other_test_or_study():
    study = "--replicates 20 --alpha 0.05,0.01"
    wide = table(f"{study} --scenario 2,7 --n-samples 300,400 --tests i1,ws,gxe --threads 2")
    alone = table(f"{study} --scenario 7 --n-samples 400 --tests gxe --threads 1")
    assert list(wide) == ["trait", "scenario", "samples", "alpha", "test", "rate", "se"]
    assert len(wide) == 24
    assert wide.merge(alone).equals(alone)
    assert 0 < alone.rate[0] < 1
    assert wide.se.to_numpy() == pytest.approx(np.sqrt(wide.rate * (1 - wide.rate) / 20), abs=1e-3)


def test_null_p_values_are_uniform():
    rates = table(
        "--scenario null1 --trait-type quantitative --n-samples 200 --replicates 300 "
        "--tests pstar,ws,vt --alpha 0.1,0.5"
    )
    assert (abs(rates.rate - rates.alpha) < 3.5 * rates.se).all()


def test_power_is_near_the_paper_s():
    rates = table("--scenario 5 --n-samples 1000 --replicates 100 --tests i2,omnibus --alpha 0.05")
    assert rates.rate[0] == pytest.approx(0.683, abs=0.15)
    assert rates.rate[1] > rates.rate[0]


def test_gene_p_is_one_more_test_that_finds_pairs_and_holds_its_level():
    rates = table("--scenario 5,null1 --n-samples 1000 --replicates 60 --gene-p --alpha 0.1")
    rates = rates.set_index(["scenario", "test"]).rate
    assert list(rates["5"].index) == ["pstar", "i1", "i2", "gene"]
    assert rates["null1", "gene"] < 0.25 < rates["5", "i1"] < rates["5", "gene"]


def test_replicates_have_their_own_streams_and_keep_frequent_variants():
    settings = PowerSettings(("5",))
    replicates = [draw_replicate(settings, "5", 600, number) for number in range(5)]
    replicates.append(draw_replicate(PowerSettings(("5",), seed=2), "5", 600, 0))
    assert len({replicate.seed for replicate in replicates}) == 6
    for replicate in replicates:
        assert replicate.carriers.n_variants == 20
        assert replicate.carriers.maf.max() > 0.01


@pytest.mark.parametrize(("test", "adjusted"), [("pstar", False), ("rb", False), ("skat", True)])
def test_a_replicate_gets_the_p_value_that_a_user_would(test, adjusted):
    settings = PowerSettings(("7",), tests=(test,))
    replicate = draw_replicate(settings, "7", 300, 0)
    carriers, people = replicate.carriers, replicate.people
    counts = np.zeros((300, carriers.n_variants), int)
    counts[carriers.people[carriers.rows], carriers.variants] = carriers.copies
    result = spa_cli.associate(
        counts,
        people.trait,
        covariates=people.exposed[:, None] if adjusted else None,
        tests=test,
        max_maf=0.5,
        max_permutations=most_permutations(0.01),
        seed=replicate.seed,
    )
    assert replicate_p_values(settings, "7", 300, 0) == pytest.approx([result["p"]], rel=1e-5)


def test_replicates_without_a_p_value_are_counted_and_do_not_reject():
    outcome = spa_test(
        "power --scenario null1 --n-samples 50 --n-variants 1 --replicates 20 --tests i2,pstar "
        "--alpha 0.05"
    )
    assert "i2 had no p-value, and so did not reject, in 20 replicates" in outcome.stderr
    assert "pstar had no p-value" in outcome.stderr  # where no one carries the variant
    assert "\ti2\t0\t0\n" in outcome.stdout


@pytest.mark.parametrize("alpha", [0.05, 0.01, 1e-3, 2.5e-6])
def test_a_p_value_can_equal_alpha(alpha):
    hits = round(alpha * (most_permutations(alpha) + 1))
    assert hits >= 20
    assert hits / (most_permutations(alpha) + 1) == alpha


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("SVG", b"<?xml")])
def test_the_table_its_record_and_the_plot_are_written(tmp_path, suffix, start):
    out, plot = tmp_path / "power.tsv", tmp_path / f"power.{suffix}"
    study = "power --scenario 1,null1 --n-samples 100,200 --replicates 2 --alpha 0.05"
    assert spa_test(study, "--out", out, "--plot", plot).stdout == ""
    assert out.read_text() == spa_test(study).stdout
    assert json.loads((tmp_path / "power.tsv.json").read_text())["settings"]["replicates"] == 2
    assert plot.read_bytes().startswith(start)
    spa_test(study, "--plot", again := tmp_path / f"again.{suffix}")
    assert again.read_bytes() == plot.read_bytes()


@pytest.mark.parametrize(
    ("options", "fault", "message"),
    [
        ("--tests rb --trait-type quantitative", UsageError, "cases with controls"),
        ("--tests skot", UsageError, "Did you mean 'skat'"),
        ("--alpha 5", UsageError, "--alpha"),
        ("--alpha 1e-9", UsageError, "--alpha"),
        ("--replicates 0", UsageError, "--replicates"),
        ("--n-samples 10", UsageError, "at least 50"),
        ("--n-variants 1000000", UsageError, "at most"),
        ("--plot power.doc", UsageError, "--plot must end"),
        ("--plot a.png --out a.png", UsageError, "overwrite"),
        ("--plot absent/power.png", DataError, "cannot be written"),
    ],
)
def test_bad_options_are_refused_before_the_work(tmp_path, monkeypatch, options, fault, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(power, "draw_replicate")
    with pytest.raises(fault, match=message):
        spa_test(f"power --scenario 1 {options}")
