import inspect
import io
import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import spa_cli
from spa_cli.cli import commands
from spa_cli.execution.journal import Journal
from spa_cli.options import settings_from
from spa_cli.settings import FILE_OPTIONS, OPTIONS, Settings
from tests.cohorts import invoke


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}


def test_the_keywords_are_the_options_with_their_defaults():
    scan = keywords(spa_cli.scan)
    assert list(scan) == [option.name for option in commands.commands["run"].params]
    assert scan.keys() == OPTIONS.keys()
    assert settings_from(scan) == settings_from({}) == settings_from(dict.fromkeys(scan))
    assert settings_from(keywords(spa_cli.associate)) == settings_from({})


def test_file_options_are_those_that_name_an_input():
    params = commands.commands["run"].params
    files = {each.name for each in params if each.metavar in ("FILE", "PREFIX")}
    assert files & Settings().describe().keys() == FILE_OPTIONS


def test_faults_of_usage_and_of_data_can_be_told_apart(study):
    with pytest.raises(spa_cli.UsageError, match="no option 'unknown'"):
        spa_cli.scan(unknown=1)
    with pytest.raises(spa_cli.UsageError, match="no option 'flank'"):
        spa_cli.associate([[0], [1]], [0, 1], flank=1)
    with pytest.raises(spa_cli.DataError, match="does not exist"):
        spa_cli.scan(**study.options(pheno=study.folder / "absent"))


def test_scan_returns_what_the_command_prints(study):
    printed = pd.read_csv(io.StringIO(study.printed(max_maf="0.01,0.1")), sep="\t")
    table = spa_cli.scan(**study.options(max_maf=[0.1, 0.01]))
    assert table.to_csv(na_rep="NA") == printed.convert_dtypes().astype(table.dtypes).to_csv(
        na_rep="NA"
    )
    assert table.p.dtype == float and table.n_variants.dtype == "Int64"


@pytest.mark.parametrize("trait", ["disease", "level"])
def test_associate_gives_the_row_that_scan_gives(study, trait):
    study.table.loc[5, "age"] = np.nan
    study.genotypes[11, 7] = -1
    study.save()
    options = study.options(trait=trait, covariates="age", env="site", weights="beta", only="GENE2")
    expected = spa_cli.scan(**options).iloc[0]
    row = spa_cli.associate(
        np.where(study.gene(2) < 0, np.nan, study.gene(2)), study.table[trait],
        covariates=study.table[["age"]], env=study.table.site, weights="beta", max_maf=0.1,
        permutations=500,
    )  # fmt: skip
    assert row.to_dict() == expected[row.index].to_dict()
    assert row.n_samples == 299 and row.status == "ok"


@pytest.mark.parametrize(
    ("genotypes", "trait", "options", "message"),
    [
        ([[0], [0.5]], [0, 1], {}, "0, 1 or 2"),
        ([0, 1], [0, 1], {}, "a row for each person"),
        ([[0], [1]], [0, 1, 1], {}, "3 rows"),
        ([[0], [1]], [1, 1], {}, "does not vary"),
        ([[0], [1]], ["a", "b"], {}, "must hold numbers"),
        ([[0], [1]], [0, np.inf], {}, "infinite"),
        ([[0], [1]], [0, 3], {"trait_type": "binary"}, "must be 0/1"),
        ([[0], [1]], [0, 1], {"weights": [-1]}, "0 or more"),
        ([[0], [1]], [0, 1], {"env": [0.5, 0.7]}, "continuous"),
        ([[0], [1]], [0, 1], {"tests": "gxe"}, "needs an environment"),
        ([[0], [1]], [0, 1], {"permutation": 5}, "Did you mean 'permutations'"),
    ],
)
def test_associate_refuses_what_it_cannot_use(genotypes, trait, options, message):
    with pytest.raises(spa_cli.SpaError, match=message):
        spa_cli.associate(genotypes, trait, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"traits": "level"}, "Did you mean 'trait'"),
        ({"tests": "pstra"}, "Did you mean 'pstar'"),
        ({"max_maf": 1}, "--max-maf must be above 0"),
        ({"max_maf": "nan"}, "--max-maf must be above 0"),
        ({"max_missing": "lots"}, "--max-missing takes a number"),
        ({"permutations": 0}, "--permutations must be from 1"),
        ({"permutations": 10.5}, "whole number"),
        ({"max_permutations": 10}, "not both"),
        ({"threads": 0}, "at least 1"),
        ({"seed": -1}, "--seed"),
        ({"only": ","}, "a list with something in it"),
        ({"trait_type": "ordinal"}, "one of auto"),
    ],
)
def test_scan_refuses_bad_options(study, options, message):
    with pytest.raises(spa_cli.SpaError, match=message) as raised:
        spa_cli.scan(**study.options(**options))
    assert raised.value.exit_status == 2


def associated(study, scale=1, offset=0, **options):
    level = np.round(study.table.level * 8) / 8 * scale + offset  # exact, even beside 1e15
    tests = "i1,i2,pr,burden,skatint,ws,vt"
    return spa_cli.associate(
        study.gene(1), level, tests=tests, max_maf=0.1, permutations=500, **options
    )


@pytest.mark.parametrize(("scale", "offset"), [(1e-39, 0), (1e39, 0), (1, 1e15), (1, -1e15)])
def test_a_traits_unit_and_origin_change_no_p_value(study, scale, offset):
    plain, moved = associated(study), associated(study, scale, offset)
    assert moved.filter(regex="^p_").equals(plain.filter(regex="^p_"))
    assert moved.score_pr / scale**2 == pytest.approx(plain.score_pr, rel=1e-9)


@pytest.mark.parametrize(("scale", "weight"), [(1e-39, 1e-50), (1e39, 1e50)])
def test_scores_are_right_at_the_limits_and_refused_past_them(study, scale, weight):
    expected = associated(study, weights=[1] * 5)
    row = associated(study, scale, weights=[weight] * 5)
    assert (row.p_i1, row.p_burden) == (expected.p_i1, expected.p_burden)
    assert row.score_skatint > 0 and row.p_skatint < 1
    with pytest.raises(spa_cli.SpaError, match="must span from"):
        associated(study, scale**4)
    with pytest.raises(spa_cli.SpaError, match="Rescale the weights"):
        associated(study, weights=[weight**4] * 5)
    ranked = associated(study, scale**4, inverse_normal=True)
    assert ranked.p == associated(study, inverse_normal=True).p


def test_dataframes_give_the_table_that_the_file_gives(study):
    out = study.folder / "out.tsv"
    covariates = study.table.set_index("IID")[["age", "site"]]
    table = spa_cli.scan(**study.options(pheno=study.table, covar_file=covariates, out=out))
    assert table.equals(spa_cli.scan(**study.options(covariates="age,site")))
    record = json.loads((study.folder / "out.tsv.json").read_text())
    inputs = {each["path"]: each for each in record["inputs"]}
    assert "parsed_sha256" in inputs[record["settings"]["pheno"]]
    assert "parsed_sha256" in inputs["<covar_file DataFrame>"]


def test_shards_of_different_dataframes_are_not_merged(study):
    def shard(number, frame):
        out = study.folder / f"shard{number}.tsv"
        spa_cli.scan(**study.options(pheno=frame, shard=f"{number}/2", out=out))
        return out

    first = shard(1, study.table)
    assert invoke("merge", first, shard(2, study.table.copy())) == study.printed()
    with pytest.raises(spa_cli.DataError, match="content of <pheno DataFrame> differs"):
        invoke("merge", first, shard(2, study.table.assign(disease=1 - study.table.disease)))


def test_only_the_same_dataframe_resumes(study, monkeypatch):
    options = study.options(pheno=study.table, covariates="age", out=study.folder / "out.tsv")
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "discard", lambda _: None)
        whole = spa_cli.scan(**options)
    options["out"].unlink()
    with pytest.raises(spa_cli.SpaError, match="content of <pheno DataFrame> differs"):
        spa_cli.scan(**options | {"pheno": study.table.assign(age=study.table.level)}, resume=True)
    assert spa_cli.scan(**options, resume=True).equals(whole)


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
def test_a_sparse_matrix_gives_the_row_of_the_dense_one(study, kind):
    genotypes, trait = study.gene(0).astype(float), study.table.level.to_numpy(copy=True)
    genotypes[:, 1] = 2 - genotypes[:, 1]
    genotypes[7, 2] = trait[3] = np.nan
    dense = spa_cli.associate(genotypes, trait, max_maf=0.1, permutations=500)
    assert spa_cli.associate(kind(genotypes), trait, max_maf=0.1, permutations=500).equals(dense)
    assert dense.n_variants == 5


def test_a_sparse_matrix_is_not_made_dense():
    people, variants, rng = 50_000, 2_000, np.random.default_rng(1)
    carriers = rng.permutation(people)[:variants]
    matrix = sparse.csc_array((np.ones(variants), (carriers, range(variants))), (people, variants))
    trait, options = rng.normal(size=people), {"tests": "i1", "permutations": 10}
    spa_cli.associate(matrix[:, :5], trait, **options)  # loads the compiled code
    tracemalloc.start()
    try:
        row = spa_cli.associate(matrix, trait, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert row.n_variants == variants and peak < people * variants / 2
