import numpy as np
import pandas as pd
import pytest

from spa_cli.errors import DataError
from spa_cli.options import settings_from
from spa_cli.samples import load_samples
from tests.samples.builders import EVERYTHING, IDS, ROWS, exactly, joined, plain, sample_list

FRAME = pd.DataFrame(ROWS[1:], columns=ROWS[0]).replace("NA", np.nan)
FRAME = FRAME.astype({"disease": int, "level": float, "age": float})
HELD = {
    "plain": FRAME,
    "index": FRAME.set_index("IID"),
    "index and column": FRAME.set_index("IID", drop=False),
    "index of two levels": FRAME.assign(FID="0").set_index(["FID", "IID"]),
    "index with an unknown name": FRAME.set_index("IID").rename_axis("tube"),
    "shuffled, with repeated labels": FRAME[::-1].set_axis([0] * len(FRAME)),
    "repeated row": pd.concat([FRAME, FRAME[:1]]),
    "row without an ID": pd.concat([FRAME[:1].assign(IID=None, age=3), FRAME]),
    "nullable": FRAME.convert_dtypes(),
    "objects": FRAME.astype(object),
    "float32": FRAME.astype({"level": "float32", "age": "Float32"}),
    "booleans": FRAME.astype({"disease": bool}),
    "nullable booleans": FRAME.astype({"disease": "boolean"}),
    "categoricals": FRAME.astype(dict.fromkeys(["IID", "disease", "site"], "category")),
    "unused level": FRAME.astype({"site": pd.CategoricalDtype([*set(FRAME.site), "Lima"])}),
    "PLINK's header": FRAME.rename(columns={"IID": "#IID"}),
    "unused junk": FRAME.assign(note='a\t"b\n', when=pd.Timestamp(0)).rename(columns={"note": 0}),
}


def loaded(frame, genotyped=IDS, **options):
    settings = settings_from({"pheno": frame, **options})
    return load_samples(settings.samples, sample_list(genotyped))


@pytest.mark.parametrize("way", HELD)
def test_a_dataframe_gives_the_samples_of_its_file(load, way):
    before = HELD[way].copy()
    assert exactly(loaded(HELD[way], **EVERYTHING)) == exactly(load(joined(ROWS), **EVERYTHING))
    assert HELD[way].equals(before)


def test_every_bit_of_a_float_is_kept():
    values = np.random.default_rng(1).normal(size=6) * [1e-30, 1e-5, 1, 1e5, 1e17, 1e30]
    assert plain(loaded(pd.DataFrame({"IID": IDS, "y": values})).traits[0].values) == list(values)


def test_a_covariate_frame_means_all_its_columns_but_row_numbers(load):
    covariates = FRAME[["IID", "age", "site"]].assign(**{"Unnamed: 0": range(6)})
    samples = loaded(FRAME, trait="disease,level", covar_file=covariates)
    assert exactly(samples) == exactly(load(joined(ROWS), **EVERYTHING))


def test_a_categorical_of_numbers_is_not_an_amount():
    frame = FRAME.assign(batch=pd.Categorical([1, 2, 10, None, 1, 2]))
    (trait,) = loaded(frame, trait="disease", covariates="batch").traits
    assert plain(trait.covariates["batch"]) == ["1", "2", "10", "1", "2"]
    assert trait.dropped == {"missing 'batch'": 1}


@pytest.mark.parametrize("dtype", ["float64", "float32", "Int64", "category", object])
def test_whole_numbers_are_ids_however_they_are_held(dtype, caplog):
    ids = pd.Series([1e6, np.nan, 7]).astype(dtype)
    samples = loaded(pd.DataFrame({"IID": ids, "y": [1, 0, 0]}), ["7", "1000000"])
    assert (samples.ids, plain(samples.traits[0].values)) == (["1000000", "7"], [1, 0])
    assert "skipped 1 row without an ID, from row 1" in caplog.text


def test_long_nullable_ids_keep_their_digits():
    ids = [2**60 + 1, 2**60 + 2]
    frame = pd.DataFrame({"IID": pd.array([*ids, None], dtype="Int64"), "y": [1, 0, 0]})
    assert loaded(frame, list(map(str, ids))).ids == list(map(str, ids))


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME.assign(IID=[1, 2, 3, 4.1, 5, 6]), "row 3: the ID 4.1 is a floating-point"),
        (FRAME.assign(IID=2.0**53), "row 0: .* may have lost digits"),
        (FRAME.assign(IID=np.float32(2**24)), "row 0: .* may have lost digits"),
        (FRAME.set_index("IID").rename_axis(None), "no column that clearly holds the IDs"),
        (FRAME[:0], "needs a row for each person"),
        (FRAME[["disease"]], "An index holds the IDs only if it has a name"),
        (FRAME.assign(age=[1, 2, np.inf, 4, 5, 6]), "row 2: 'age' holds 'inf' among numbers"),
        (FRAME.rename(columns={"level": "age"}), "more than one column is named 'age'"),
        (pd.concat([FRAME, FRAME[:1].assign(age=1)]), "row 6: the ID '007' is also on row 0"),
    ],
)
def test_faults_name_the_frame_and_the_row(frame, message):
    with pytest.raises(DataError, match=f"<pheno DataFrame>.*{message}"):
        loaded(frame, [*IDS, "0", "1"], trait="disease", covariates="age")
