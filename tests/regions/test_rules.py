import operator
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spa_cli.errors import DataError, UsageError
from spa_cli.genotypes.model import InfoField
from spa_cli.regions.catalogue import Catalogue
from spa_cli.regions.rules import MAX_DEPTH, MAX_LENGTH, Parser
from spa_cli.settings import RegionSettings
from tests.regions.builders import as_columns, damaged, in_masks, locate, site, write

COLUMNS = ["Allele", "Consequence", "SYMBOL", "LoF", "REVEL"]
FIELDS = {
    "CSQ": InfoField(".", "Format: " + "|".join(COLUMNS)),
    "MQ": InfoField("1", ""),
    "EACH": InfoField("A", ""),
    "lcr": InfoField("0", ""),
}
ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def slow_holds(rule, entry):
    """The twin: `rule` is nested tuples, and `entry` maps each field to its text."""
    match rule:
        case ("not", part):
            return not slow_holds(part, entry)
        case ("and", left, right):
            return slow_holds(left, entry) and slow_holds(right, entry)
        case ("or", left, right):
            return slow_holds(left, entry) or slow_holds(right, entry)
        case (field, sign, value):
            values = [each for each in entry.get(field, "").split("&") if each not in ("", ".")]
            if field != "LoF":
                values, value = list(map(float, values)), float(value)
            if sign in ORDERS:
                return any(ORDERS[sign](each, value) for each in values)
            return value in values if sign == "==" else bool(values) and value not in values
    terms = entry.get("Consequence", "").split("&")
    return {"lof": "stop_gained", "missense": "missense_variant"}.get(rule, rule) in terms


def written(rule, above="or"):
    """With no more brackets than it needs."""
    match rule:
        case ("not", part):
            return f"not {written(part, 'not')}"
        case ("and" | "or" as keyword, left, right):
            text = f"{written(left, keyword)} {keyword} {written(right, keyword)}"
            return text if above in ("or", keyword) else f"({text})"
    return rule if isinstance(rule, str) else " ".join(rule)


NUMBERS = st.sampled_from(["0.3", "0.5", "5e-1", "0.7"])
RULES = st.recursive(
    st.sampled_from(["lof", "missense", "intron_variant"])
    | st.tuples(st.just("LoF"), st.sampled_from(["==", "!="]), st.sampled_from(["HC", "LC"]))
    | st.tuples(st.sampled_from(["REVEL", "MQ"]), st.sampled_from([*ORDERS, "==", "!="]), NUMBERS),
    lambda parts: (
        st.tuples(st.just("not"), parts) | st.tuples(st.sampled_from(["and", "or"]), parts, parts)
    ),
    max_leaves=6,
)
ENTRIES = st.fixed_dictionaries(
    {
        "Allele": st.just("C"),
        "Consequence": st.sampled_from(["stop_gained", "missense_variant&intron_variant", "x"]),
        "SYMBOL": st.sampled_from("GGH"),
        "LoF": st.sampled_from(["", "HC", "LC", "HC&LC"]),
        "REVEL": st.lists(NUMBERS | st.just("."), max_size=3).map("&".join),
    }
)
EVERY_LABEL = ["C", "stop_gained&missense_variant&intron_variant", "G", "", ""]
RECORDS = st.lists(st.tuples(st.lists(ENTRIES, min_size=1, max_size=3), NUMBERS | st.just(".")))


@pytest.mark.parametrize("source", ["CSQ", "intervals and CSQ", "table"])
@given(records=RECORDS, rule=RULES, where=st.lists(RULES, max_size=2))
def test_masks_are_those_of_the_rules_applied_entry_by_entry(
    tmp_path, source, records, rule, where
):
    records = dict(enumerate([([dict(zip(COLUMNS, EVERY_LABEL, strict=True))], "."), *records], 1))
    sites, rows = [], "ID\t" + "\t".join(COLUMNS) + "\n"
    for pos, (entries, mq) in records.items():
        cells = [[each[name] for name in COLUMNS] for each in entries]
        info = {"MQ": mq, "CSQ": ",".join(map("|".join, cells))}
        sites.append(site(f"1:{pos}:A:C", f"rs{pos}", info=info))
        rows += "".join("\t".join([f"rs{pos}", *own]) + "\n" for own in cells)
    options = {"regions_from_info": "CSQ"}
    if source != "CSQ":
        annotations = write(tmp_path, rows, "table") if source == "table" else None
        options = {"regions": write(tmp_path, "1 1 999 G"), "annotations": annotations}
    options |= {"mask_rule": (f"m={written(rule)}",), "where": tuple(map(written, where))}
    found = in_masks(sites, FIELDS, mask=("all", "lof"), **options)

    for name, own in {"m": [rule], "all": [], "lof": ["lof"]}.items():
        expected = []
        for pos, (entries, mq) in records.items():
            in_gene = [each for each in entries if each["SYMBOL"] == "G"]
            in_gene = in_gene or [{}] * (source != "CSQ")  # an interval holds it all the same
            if any(all(slow_holds(r, e | {"MQ": mq}) for r in own + where) for e in in_gene):
                expected.append(pos)
        assert found["G", name] == expected


@pytest.mark.parametrize(
    ("rule", "passing", "failing"),
    [
        (
            "X > 0.5",
            ["0.3&0.7", ".&1", "7e-1", "0.1,0.6", "tolerated(0.6)"],
            ["0.5", ".", "", "NA"],
        ),
        ("X == 1", ["1", "1.0", "0&1"], ["10", "."]),
        ("X == deleterious", ["deleterious(0.02)", "a|deleterious"], ["Deleterious"]),
        ("X != LC", ["HC", "HC&."], ["LC", "HC&LC", "", ".&."]),
        ("X != ''", ["SINGLE_EXON"], ["", "."]),
        ("X=='a, b'", ["a, b"], ["a"]),
    ],
)
def test_fields_with_several_values_or_none(rule, passing, failing):
    verdicts = Parser(rule, "--where").rule.judge_each([*passing, *failing])
    assert verdicts == [True] * len(passing) + [False] * len(failing)


def test_info_gives_each_alt_its_own_value_and_a_flag_stands_alone(tmp_path):
    info = {"EACH": "0.1,0.9", "MQ": "60"}
    sites = [site(f"1:{n}:A:{alt}", info=info, alts=("C", "T")) for n, alt in enumerate("CT", 1)]
    sites.append(site("1:3:A:C", info={"lcr": ""}))
    rules = "a=EACH > 0.5", "b=NOT lcr", "c=all and INFO/MQ >= 60"
    found = in_masks(sites, FIELDS, regions=write(tmp_path, "1 1 9 G"), mask_rule=rules)
    assert list(found.values()) == [[2], [1, 2], [1, 2]]


def test_fields_of_the_genotypes_add_no_labels_to_those_of_a_file(tmp_path):
    csq = ["C|stop_gained|G||0.9", "C|intron_variant|G||0.9", "C|stop_gained|G||0.1"]
    sites = [site(f"1:{n}:A:C", f"rs{n}", info={"CSQ": text}) for n, text in enumerate(csq, 1)]
    regions = write(tmp_path, "G var rs1 rs2 rs3\nG anno missense lof lof\n")
    options = {"regions": regions, "mask": ("lof",), "where": ("REVEL > 0.5",)}
    assert in_masks(sites, FIELDS, **options) == {("G", "lof"): [2]}
    (region,), masks = pickle.loads(pickle.dumps(locate(sites, FIELDS, **options)))
    assert region.annotate(as_columns(sites, FIELDS), masks).in_mask.tolist() == [[0, 1, 0]]
    assert region.annotate(as_columns([], FIELDS), masks).in_mask.shape == (1, 0)


def test_a_value_that_never_occurs_is_reported_and_a_label_refused(caplog):
    sites = [site("1:1:A:C", info={"CSQ": "C|stop_gained|G|HC|"})]
    locate(sites, FIELDS, regions_from_info="CSQ", where=("LoF == hc",))
    assert "'LoF == hc' holds for no variant" in caplog.text
    with pytest.raises(DataError, match=r"character 8 .* Did you mean 'stop_gained'"):
        locate(sites, FIELDS, regions_from_info="CSQ", where=("lof or stop_gaind",))
    with pytest.raises(DataError, match="INFO/CSQ: LoF holds 'HC', which is not a number"):
        locate(sites, FIELDS, regions_from_info="CSQ", where=("LoF > 1",))


@pytest.mark.parametrize(
    ("rule", "fault", "message"),
    [
        ("m=lof or REVL > 1", DataError, r"character 8 \(lof or >>>REVL > 1\).* mean 'REVEL'"),
        ("m=REVEL > 1", DataError, "Write CSQ/REVEL or INFO/REVEL"),
        ("m=LoF = HC", UsageError, "character 5 .* Did you mean '=='"),
        ("m=lof && x", UsageError, "Did you mean 'and'"),
        ("m=lof adn x", UsageError, "Did you mean 'and'"),
        ("m=(lof or x", UsageError, "closing bracket, but the rule ends"),
        ("m=lof or", UsageError, "character 7 .* expected a label"),
        ("m=MQ > high", UsageError, "needs a number"),
        ("m=LoF == 'HC", UsageError, "Close the quotation mark"),
        ("m=LoF == .", UsageError, "marks an absent value"),
        ("m=__import__('os').getcwd() == 1", UsageError, "found '.getcwd"),
        ("m=", UsageError, "the rule ends"),
        ("LoF == HC", UsageError, "write NAME=RULE"),
        ("MQ>=1", UsageError, "write NAME=RULE"),
        ("lof=lof", UsageError, "defined twice"),
        ("m=" + "not " * (MAX_DEPTH + 1) + "x", UsageError, f"nest {MAX_DEPTH} deep"),
        ("m=" + "(" * 9000, UsageError, f"nest {MAX_DEPTH} deep"),
        ("m=" + "x" * (MAX_LENGTH + 1), UsageError, "the limit is 10,000"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_faulty_rule_is_refused_before_the_genotypes_are_read(rule, fault, message):
    settings = RegionSettings(regions_from_info="CSQ", mask=("lof",), mask_rule=(rule,))
    with pytest.raises(fault, match=message):
        Catalogue(settings, FIELDS | {"REVEL": InfoField("1", "")})


def test_a_rule_at_both_limits_is_read():
    rule = "(" * MAX_DEPTH + " or ".join(["lof"] * 1400) + ")" * MAX_DEPTH
    sites = [site("1:1:A:C", info={"CSQ": "C|stop_gained|G"})]
    found = in_masks(sites, FIELDS, regions_from_info="CSQ", where=(rule.ljust(MAX_LENGTH),))
    assert found == {("G", "all"): [1]}


@given(
    damaged("lof and (LoF == 'HC' or not REVEL <= 0.5)") | st.text("()<=!'\" anotdr1", max_size=20)
)
def test_a_damaged_rule_is_parsed_or_refused_with_its_place(text):
    try:
        rule = Parser(text, "--where").rule
    except UsageError as error:
        assert str(error).startswith("--where, character ")
    else:
        assert rule.holds(frozenset()) in (True, False)


def test_snpsift_gives_dbnsfp_a_value_for_each_transcript(tmp_path):
    fields, key = {"dbNSFP_SIFT_pred": InfoField("A", "")}, "dbNSFP_SIFT_pred"
    options = {"regions": write(tmp_path, "1 1 9 G"), "where": (f"{key} == D",)}
    sites = [
        site(f"1:{n}:A:C")._replace(info={key: text}) for n, text in ((1, "T,D,."), (2, "T,T"))
    ]
    assert in_masks(sites, fields, **options) == {("G", "all"): [1]}
    with pytest.raises(DataError, match="Split the records"):
        in_masks([sites[0]._replace(alts=("C", "T"))], fields, **options)


def test_a_built_in_mask_may_be_typed_in_any_case(tmp_path):
    sites = [site(f"1:{n}:A:C", f"rs{n}") for n in (1, 2, 3)]
    labels = write(tmp_path, "rs1 G stop_gained\nrs2 G missense\nrs3 G Missense\n", "labels")
    options = {"regions": write(tmp_path, "1 1 9 G"), "annotations": labels}
    found = in_masks(sites, mask=("LoF", "Missense"), mask_rule=("x=LOF or MISSENSE",), **options)
    assert found == {("G", "LoF"): [1], ("G", "Missense"): [3], ("G", "x"): [1, 2, 3]}
