import pytest

from spa_cli.errors import DataError
from tests.samples.builders import IDS, ROWS, exactly, joined, people, plain, sample_list

FAMILIES = "#FID IID y\nf2 1 0.3\nf1 2 0.2\nf1 1 0.1\n"
CLEAN = joined(ROWS)


def test_families_match_alike_in_plink_and_vcf_files(load):
    from_plink = load(FAMILIES, sample_list(["1", "1", "2"], ["f2", "f1", "f1"]))
    from_vcf = load(FAMILIES, sample_list(["f1_2", "f1_1", "f2_1"]))
    assert exactly(from_plink) == exactly(from_vcf)
    assert from_plink.ids == ["f1_1", "f2_1", "f1_2"]
    assert plain(from_plink.traits[0].values) == [0.1, 0.3, 0.2]
    assert (plain(from_plink.sample_indices), plain(from_vcf.sample_indices)) == (
        [1, 0, 2],
        [1, 2, 0],
    )


def test_a_table_may_join_fid_and_iid(load):
    samples = load("IID y\nf1_1 0\nf2_1 1\n", sample_list(["1", "1"], ["f2", "f1"]))
    assert plain(samples.sample_indices) == [1, 0]


@pytest.mark.parametrize("names", [["c_c", "b_1_b_1", "a_a"], ["0_c", "0_b_1", "0_a"]])
def test_a_vcf_that_plink_wrote_without_families_matches_plain_ids(load, names):
    samples = load("IID y\na 0\nb_1 1\nc 1\n", sample_list(names), remove="c\n")
    assert (samples.ids, plain(samples.sample_indices)) == (["a", "b_1"], [2, 1])


def test_an_iid_that_repeats_on_one_side_needs_its_fid(load):
    samples = load(FAMILIES, sample_list(["1", "2"], ["f2", "f1"]))
    assert plain(samples.traits[0].values) == [0.3, 0.2]


@pytest.mark.parametrize(("fids", "warned"), [(["0", "0"], False), (["f1", "other"], True)])
def test_unique_iids_match_whatever_the_fid(load, caplog, fids, warned):
    assert load("FID IID y\nf1 a 0\nf2 b 1\n", sample_list(["a", "b"], fids)).ids == ["a", "b"]
    assert ("another FID" in caplog.text) == warned


@pytest.mark.parametrize(
    ("table", "genotyped", "message"),
    [
        ("IID y\n1 0\n2 1\n", sample_list(["1", "1", "2"], ["f", "g", "f"]), "fits 2 .*Add an FID"),
        ("IID y\n1 0\n2 1\n", sample_list(["1", "1", "2"]), "fits 2 .*an ID of their own"),
        (FAMILIES, sample_list(["1", "2"]), "'1' occurs with 2 FIDs"),
        ("IID y\na 0\nb 1\n", sample_list(["x", "y"]), "No ID .* has a, b; cohort.vcf has x, y"),
        (
            "IID y\n7 0\n8 1\n",
            sample_list(["007", "008"]),
            "'7' and '007' differ only by leading zeros",
        ),
        ("IID y\nab 0\nb 1\n", sample_list(["AB", "B"]), "letter case"),
        ("IID y\na 0\nb 1\n", sample_list(["f_a", "g_b"]), "a prefix"),
        ("IID y\n1 0\n2 1\n", sample_list(["1_1", "1_2", "2_2"]), "No ID"),
        ("IID y\n7.0 0\n8.0 1\n", sample_list(["7", "8"]), "a final '.0'"),
        ("id sample y\n1 2 0\n2 1 1\n", sample_list(["1", "2"]), "several columns .*--id-column"),
        (",tube,y\n1,2,0\n2,1,1\n", sample_list(["1", "2"]), "may be row numbers"),
        (None, sample_list(["1", "1"], ["f", "f"], y=["1", "2"]), "'1' occurs more than once"),
        (None, sample_list(["1", "2"]), "holds no phenotypes.*--pheno"),
    ],
)
def test_ids_that_cannot_be_matched(load, table, genotyped, message):
    with pytest.raises(DataError, match=message):
        load(table, genotyped, trait=("y",))


def test_id_column_overrides_iid(load):
    table = "IID tube y\nA1 B2 0\nB2 A1 1\n"
    assert plain(load(table, id_column="Tube").traits[0].values) == [1, 0]
    with pytest.raises(DataError, match="Did you mean 'tube'"):
        load(table, id_column="tub")


def test_even_one_lost_leading_zero_is_a_warning(load, caplog):
    samples = load(CLEAN.replace("007", "7"), trait=("disease",))
    assert samples.traits[0].dropped == {"not in the phenotype table": 1}
    assert "'7' and '007' differ only by leading zeros" in caplog.text


@pytest.mark.parametrize(
    ("saved", "true"),
    [
        ("1e+06", "1000000"),
        ("2000000", "2e+06"),
        ("1.2e+07", "12000000"),
        ("1,23457E+11", "123456789012"),
        ("1e+05_1e+05", "100000_100000"),
    ],
)
def test_an_id_saved_in_scientific_notation_is_a_warning(load, caplog, saved, true):
    load(CLEAN.replace("007", saved), sample_list([true, *IDS[1:]]), trait=("disease",))
    assert f"'{saved}' and '{true}' differ only by scientific notation" in caplog.text


@pytest.mark.parametrize(("listed", "warned"), [(slice(8, 10), False), (slice(8, 20), True)])
def test_few_matches_are_a_warning_but_a_subset_is_not(load, caplog, listed, warned):
    rows = [[name, str(place % 2)] for place, name in enumerate(people(20)[listed])]
    assert len(load(joined([["IID", "y"], *rows]), sample_list(people(10))).ids) == 2
    assert ("Only 2 IDs" in caplog.text) == warned


@pytest.mark.parametrize(
    "listed",
    [
        "007\nA1\nB2\n",
        "# consented\n007\n\n A1 \r\nB2\nB2\nstranger",
        "0 007\n0 A1\n0 B2\n",
        "#FID\tIID\n0\t007\n0\tA1\n0\tB2\n",
        "sample,why\n007,x\nA1,y\nB2,z\n",
        "f 007 0 0 1 -9\nf A1 0 0 1 -9\nf B2 0 0 2 -9\n",
    ],
)
def test_keep_and_remove(load, listed):
    kept = load(CLEAN, trait=("disease",), keep=listed)
    assert (kept.ids, kept.traits[0].dropped) == (["007", "A1", "B2"], {"not in --keep": 3})
    assert load(CLEAN, trait=("disease",), remove=listed).ids == ["010", "Zoë", "a3"]


def test_remove_wins_over_keep_and_each_person_counts_once(load):
    samples = load(CLEAN, trait=("level",), keep="007\n010\nB2\na3\n", remove="B2\nA1\n")
    assert samples.traits[0].dropped == {"not in --keep": 2, "in --remove": 1}


def test_a_list_names_one_family_member(load):
    genotyped = sample_list(["1", "1", "2", "2"], ["f", "g", "f", "g"], y=["1", "2", "1", "2"])
    assert load(None, genotyped, remove="g 1\n").ids == ["f_1", "f_2", "g_2"]


@pytest.mark.parametrize(
    ("listed", "message"),
    [("", "lists nobody"), ("x\ny\n", "No ID"), ("0 A1\nB2\n", "line 2"), ("A1\n0 B2\n", "line 2")],
)
def test_bad_keep_lists(load, listed, message):
    with pytest.raises(DataError, match=message):
        load(CLEAN, trait=("disease",), keep=listed)


def test_removing_only_strangers_is_a_warning(load, caplog):
    assert len(load(CLEAN, trait=("disease",), remove="x\n").ids) == 6
    assert "No ID in" in caplog.text


def test_people_listed_with_a_reason_are_never_left_in(load):
    listed = "A1 withdrawn\nB2 related\n"
    with pytest.raises(DataError, match="FIDs names genotyped people"):
        load(CLEAN, trait=("disease",), remove=listed)
    assert len(load(CLEAN, trait=("disease",), remove=f"IID why\n{listed}").ids) == 4
