import pytest
from hypothesis import given
from hypothesis import strategies as st

from spa_cli.errors import DataError
from spa_cli.options import group_from
from spa_cli.samples.patterns import names_for
from spa_cli.settings import SampleSettings
from tests.samples.builders import IDS, joined, plain

PCS = [f"PC{number}" for number in range(1, 21)]


@pytest.fixture
def choose(load):
    """The first trait of a table of y and these columns, with options as they are typed."""

    def choose(names, **typed):
        rows = [[iid, *[f"{row}.5"] * (len(names) + 1)] for row, iid in enumerate(IDS)]
        options = vars(group_from(SampleSettings, {"trait": "y"} | typed))
        return load(**options | {"pheno": joined([["IID", "y", *names], *rows])}).traits[0]

    return choose


RANGES = ["[%s-%s]", "[%s:%s]", "[%s..%s]", "[%s \u2013 %s]", "{%s:%s}", "{%s..%s}", "{%s-%s}"]


@given(st.integers(0, 120), st.integers(0, 30), st.sampled_from(RANGES))
def test_a_range_is_each_of_its_numbers(low, more, form):
    known = [f"PC{number}_b" for number in range(200)]
    assert names_for(f"PC{form % (low, low + more)}_b", known, known) == known[low:][: more + 1]


@pytest.mark.parametrize(
    ("names", "typed", "chosen"),
    [
        (PCS, "PC[1-10]", PCS[:10]),
        (PCS, "PC[1:10]", PCS[:10]),
        (PCS, "PC[1:5]", PCS[:5]),
        (PCS, "PC{1:10},PC20", [*PCS[:10], "PC20"]),
        (PCS, "PC1-PC10", PCS[:10]),
        (PCS, "pc2:4,PC20", [*PCS[1:4], "PC20"]),
        (["PC1", "PC2", "PC1-2"], "PC1-2", ["PC1-2"]),
        ([*PCS, "a,b"], "PC[1-3,10],a,b", [*PCS[:3], "PC10", "a,b"]),
        (["age", *PCS], "age,PC{1,2,10}", ["age", "PC1", "PC2", "PC10"]),
        (["age[1, 2]", "age1", "age2"], "age[1, 2]", ["age[1, 2]"]),
        (PCS[:3], "PC[0-9]", PCS[:3]),
        (["PC01", "PC09", "PC10", "PC11"], "PC[09-10]", ["PC09", "PC10"]),
        (["a1_i0", "a2_i1", "a3_i0"], "a{1:2}_*", ["a1_i0", "a2_i1"]),
        (["age[18-65]", "age18"], "age[18-65]", ["age[18-65]"]),
        (["Age", "PC1", "PC2", "x", "X"], "age,pc{1:2},X", ["Age", "PC1", "PC2", "X"]),
        (["a", "b"], ["a,b"], ["a", "b"]),
        (["a", "b", "a,b"], ["a,b"], ["a", "b"]),
        (["a", "b", "a,b"], "a?b", ["a,b"]),
        (["a", "a, b", "a, c", "d"], "a, b,a, c,d", ["a, b", "a, c", "d"]),
        (["a, b [mg/L]", "c"], ["a, b [mg/L]", "c"], ["a, b [mg/L]", "c"]),
        (["a, b", "a, c", "d"], "a, *", ["a, b", "a, c"]),
    ],
)
def test_what_a_list_names(choose, names, typed, chosen):
    assert list(choose(names, covariates=typed).covariates) == sorted(chosen)


def test_letter_case_is_not_guessed_between_two_columns(choose):
    with pytest.raises(DataError, match="'AGE' matches no column"):
        choose(["age", "Age"], covariates="AGE")


@pytest.mark.parametrize("typed", ["PC[1-30]", "PC{1:999999999}"])
def test_every_column_of_a_range_must_exist(choose, typed):
    with pytest.raises(DataError, match=r"'PC21', from 'PC.1.*matches no column"):
        choose(PCS, covariates=typed)


@given(st.data(), st.lists(st.integers(1, 3), min_size=1, max_size=5), st.booleans())
def test_any_names_with_commas_can_be_listed(choose, data, sizes, as_text):
    comma = st.sampled_from([",", ", ", " , "])
    names = [
        data.draw(comma).join([*["total"] * (size - 1), f"w{index}"])
        for index, size in enumerate(sizes)
    ]
    wanted = data.draw(st.lists(st.sampled_from(names), min_size=1))
    trait = choose(names, covariates=",".join(wanted) if as_text else wanted)
    assert list(trait.covariates) == sorted(set(wanted))


def test_every_option_of_columns_takes_a_name_with_a_comma(choose):
    options = {"trait": "t, u", "strata": "a, b:2", "env": "c, d", "categorical": "c, d"}
    trait = choose(["t, u", "a, b", "c, d"], missing="-9,t, u=0.5", **options)
    assert (trait.name, plain(trait.values)) == ("t, u", [1.5, 2.5, 3.5, 4.5, 5.5])
    assert (len(trait.strata.levels), len(trait.environment.levels)) == (2, 5)
