import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spa_cli.errors import DataError
from spa_cli.genome import chromosome_key
from spa_cli.regions.matching import SiteTable, VariantNames, site_keys, spelled, spelled_columns
from tests.regions.builders import ListCohort, Site, as_columns, as_rows, damaged, site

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


def matched(names, sites):
    """The sites of each name in turn."""
    sought = VariantNames(names)
    cohort = ListCohort(sites, sought.wanted)
    table = SiteTable.gather(cohort, sought.candidates(cohort), [sought])
    entries, rows, _ = sought.match(table)
    return [sorted(as_rows(table.sites(rows[entries == entry]))) for entry in range(len(names))]


def found(name, sites=SITES):
    return [each.name.removeprefix("chr") for each in matched([name], sites)[0]]


def slowly_matched(name, sites):
    """The rules in the manual, tried on every site."""
    chrom, pos, *alleles = spelled(name) or ("", "0")
    is_id = chromosome_key(chrom) not in {"1", "2", "7", *(each.chrom for each in sites)}

    def merit(each):
        has_id = each.id != "." and name in (each.id, *each.id.split(";"))
        if is_id:
            return (False, has_id, False)
        if (chromosome_key(chrom), int(pos)) != each[:2]:
            return (False, False, False)
        named, own = [allele.upper() for allele in alleles], [each.ref.upper(), each.alt.upper()]
        return (sorted(named) == sorted(own), has_id, named == own)

    best = max(map(merit, sites))
    return sorted(each for each in sites if merit(each) == best and any(best))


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
    list(VariantNames(names).candidates(cohort))
    assert cohort.full_passes == passes


ALLELES = st.sampled_from(["A", "a", "AT"])
NAMES = st.sampled_from(["rs1", "rs2", "1:2", "."]) | st.builds(
    str.format,
    st.sampled_from(["{}:{}:{}:{}", "{}:{}_{}/{}"]),
    st.sampled_from(["1", "chr1", "2", "7", "GL1"]),
    st.sampled_from([1, 2, 2**32 + 1]),
    ALLELES,
    ALLELES,
)
ANY_SITE = st.builds(
    lambda *fields: Site(*fields),
    st.sampled_from(["1", "1", "2", "GL1"]),
    st.integers(1, 2),
    ALLELES,
    ALLELES,
    st.lists(NAMES, min_size=1, max_size=2).map(";".join),
)


@given(st.lists(NAMES, min_size=1), st.lists(ANY_SITE, min_size=1))
def test_matching_in_columns_agrees_with_trying_every_site(names, sites):
    assert matched(names, sites) == [slowly_matched(name, sites) for name in names]


@given(st.lists(st.sampled_from(["1:5:A:C", "chrX:6:a:<DEL>"]) | damaged("1:5:A:C,2:6:G:T")))
def test_names_are_spelled_alike_together_and_alone(names):
    alone = [tuple(spelled(name) or ("", "0", "", "")) for name in names]
    assert list(zip(*spelled_columns(names), strict=True)) == alone


def test_one_each_insists_on_exactly_one_site():
    cohort = ListCohort(SITES)
    block = VariantNames(["1:20:AT:A", "rs1", "rs1"]).read_one_each(cohort, "--condition")
    assert as_rows(block.sites) == [SITES[2], SITES[0]]
    with pytest.raises(DataError, match="--condition: the genotypes have no variant 'rs9'"):
        VariantNames(["rs1", "rs9"]).read_one_each(cohort, "--condition")
    with pytest.raises(DataError, match="no variant 'rs"):  # a stray byte on the command line
        VariantNames(["rs\udcff"]).read_one_each(cohort, "--condition")
    with pytest.raises(DataError, match=r"'rs3' names 2 variants \(rs3 at chr1:30:C:G"):
        VariantNames(["rs3"]).read_one_each(cohort, "--condition")


LONG = "ACGT" * 20
PARTS = st.sampled_from(["", "A", "AT", "TA", "é", LONG, LONG + "A", LONG + "C"])
ANY_RECORD = st.tuples(st.sampled_from("12"), st.integers(1, 2), PARTS, PARTS, PARTS).map(
    lambda fields: Site(*fields)
)


@given(st.lists(ANY_RECORD))
def test_keys_are_equal_just_where_records_are_whatever_else_the_block_holds(sites):
    keys = site_keys(as_columns(sites)).tolist()
    assert keys == [site_keys(as_columns([each])).item() for each in sites]
    assert len(set(keys)) == len(set(sites))


def test_keys_are_the_same_in_another_process():
    code = (
        "from spa_cli.regions.matching import site_keys; from tests.regions.builders import *; "
        f"print(site_keys(as_columns([site('1:5:A:C'), site('1:5:A:{LONG}')])).tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    here = site_keys(as_columns([site("1:5:A:C"), site(f"1:5:A:{LONG}")]))
    assert printed.strip() == str(here.tolist())
