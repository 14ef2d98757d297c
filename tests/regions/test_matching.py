import pytest

from spa_cli.errors import DataError
from spa_cli.regions.matching import VariantNames
from tests.regions.builders import ListCohort, site

SITES = [
    site("chr1:10:A:G", "rs1;rs11"),
    site("chr1:20:A:AT"),
    site("chr1:20:AT:A"),
    site("chr1:30:C:G", "rs3", alts=("G", "T")),
    site("chr1:30:C:T", "rs3", alts=("G", "T")),
    site("chr1:40:D:d", "rs4:40:A:C"),
    site("chr1:50:G:<DEL>", "1:50:G:GT"),
    site("chrX:60:T:C", "twice"),
    site("chrX:70:T:C", "twice"),
]


def found(name, sites=SITES):
    names = VariantNames([name])
    match = names.match(ListCohort(sites, names.wants)).get(name)
    return [each.name.removeprefix("chr") for each in match.sites] if match else []


@pytest.mark.parametrize(
    "name",
    [
        "rs1", "rs11", "rs1;rs11", "1:10:A:G", "chr1:10:G:A", "1:10_A/G", "1:10_A/G_rs9",
        "1_10_a_g", "1-10-A-G", "1:10:A>G",
    ],
)  # fmt: skip
def test_the_spellings_of_one_variant(name):
    assert found(name) == ["1:10:A:G"]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("1:20:A:AT", ["1:20:A:AT"]),
        ("1:20:AT:A", ["1:20:AT:A"]),
        ("rs3", ["1:30:C:G", "1:30:C:T"]),
        ("1:30:T:C", ["1:30:C:T"]),
        ("1:40:d:D", ["1:40:D:d"]),
        ("rs4:40:A:C", ["1:40:D:d"]),
        ("1:50:G:<DEL>", ["1:50:G:<DEL>"]),
        ("1:50:G:GT", ["1:50:G:<DEL>"]),
        ("23:60:T:C", ["X:60:T:C"]),
        ("twice", ["X:60:T:C", "X:70:T:C"]),
        ("1:10:A:C", []),
        ("1:10:T:C", []),
        ("2:10:A:G", []),
        (".", []),
    ],
)
def test_what_a_name_means_in_either_order_of_the_sites(name, expected):
    assert found(name) == found(name, SITES[::-1]) == expected


def test_an_id_tells_two_indels_apart_after_plink_has_reordered_their_alleles():
    sites = [site("1:20:AT:A", "1:20:A:AT"), site("1:20:A:AT", "1:20:AT:A")]
    assert found("1:20:A:AT", sites) == ["1:20:AT:A"]


def test_alleles_choose_among_the_alts_that_share_an_id():
    sites = [site("1:30:C:G", "1:30:C:T"), site("1:30:C:T", "1:30:C:T")]
    assert found("1:30:C:T", sites) == ["1:30:C:T"]


@pytest.mark.parametrize(("names", "passes"), [(["1:10:A:G", "7:5:A:C"], 0), (["rs1", "rs3"], 1)])
def test_only_ids_cost_a_pass_over_the_file(names, passes):
    cohort = ListCohort(SITES)
    VariantNames(names).match(cohort)
    assert cohort.full_passes == passes


def test_one_each_insists_on_exactly_one_site():
    cohort = ListCohort(SITES)
    assert VariantNames(["rs1"]).one_each(cohort, "--condition") == {"rs1": SITES[0]}
    with pytest.raises(DataError, match="--condition: the genotypes have no variant 'rs9'"):
        VariantNames(["rs1", "rs9"]).one_each(cohort, "--condition")
    with pytest.raises(DataError, match=r"'rs3' names 2 variants \(rs3 at chr1:30:C:G"):
        VariantNames(["rs3"]).one_each(cohort, "--condition")
