import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spa_cli.io.delimited import (
    SEPARATORS,
    extract_columns,
    has_stray_quote,
    split,
    split_trimmed,
    unpack,
)


@given(
    st.lists(st.text('a",;| ', min_size=1).map(str.strip).filter(bool), min_size=1),
    st.sampled_from(list(SEPARATORS)),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_a_csv_writer_quotes_is_read_back(fields, separator, quoting):
    line = io.StringIO()
    csv.writer(line, delimiter=separator, quoting=quoting, lineterminator="").writerow(fields)
    assert split(line.getvalue(), separator) == fields
    assert not has_stray_quote(line.getvalue(), separator)


@pytest.mark.parametrize("separator", SEPARATORS)
@pytest.mark.parametrize("field", ['"G', 'G"', '"G"1', 'G"1"', '"G""'])
def test_stray_quotes(field, separator):
    assert has_stray_quote(separator.join(['"1"', field, "9"]), separator)


def test_padding_is_trimmed():
    assert split_trimmed(' a , "b,c" ,,d, ,', ",") == ["a", "b,c", "", "d"]


def test_a_quoted_field_may_be_long():
    variants = "1:100:A:C," * 20_000
    assert split(f'GENE,"{variants}"', ",") == ["GENE", variants]


@settings(max_examples=200)
@given(
    st.lists(
        st.lists(st.sampled_from(["", "a", "1.5", "é", "b c"]), min_size=3, max_size=4),
        min_size=1,
        max_size=3,
    ),
    st.sampled_from("\t, "),
    st.lists(st.integers(0, 2), min_size=1, unique=True),
)
def test_the_fast_cut_agrees_with_splitting(rows, separator, places):
    lines = [separator.join(row) for row in rows]
    cells = [split(line, separator) for line in lines]
    columns = extract_columns(lines, separator, 3, places)
    if any(len(row) != 3 for row in cells):
        assert columns is None
    elif columns is not None or separator != " ":
        assert list(map(unpack, columns)) == [[row[place] for row in cells] for place in places]
