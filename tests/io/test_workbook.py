import io
from zipfile import ZIP_DEFLATED, ZipFile

import openpyxl
import pytest

from spa_cli.errors import DataError
from spa_cli.io import workbook
from spa_cli.io.delimited import table_lines
from spa_cli.io.workbook import UNCALCULATED

SHEET = "xl/worksheets/sheet1.xml"


@pytest.fixture
def read(tmp_path):
    """The last line of a workbook whose B2 is a formula, after changes to its parts."""

    def read(changes):
        book, saved = openpyxl.Workbook(), io.BytesIO()
        book.active.append(["IID", "y", "note"])
        book.active.append(["ann", "=1-1", 0])
        book.save(saved)
        with ZipFile(saved) as old, ZipFile(tmp_path / "t.xlsx", "w", ZIP_DEFLATED) as new:
            parts = {name: old.read(name).decode() for name in old.namelist()}
            for name in parts | changes:
                new.writestr(name, changes.get(name, str)(parts.get(name, "")))
        return list(table_lines(str(tmp_path / "t.xlsx")))[-1][1]

    return read


@pytest.mark.parametrize(
    ("cell", "calculated", "text"),
    [
        ("><f>1-1</f><v/>", False, UNCALCULATED),
        ("><f>1-1</f>", True, UNCALCULATED),
        ("><f>1-1</f><v>0</v>", False, UNCALCULATED),  # as XlsxWriter saves every formula
        ("><f>1-1</f><v>0</v>", True, "0"),
        ("><f>1+1</f><v>2</v>", False, "2"),
        (' t="str"><f>""</f><v></v>', True, ""),
        (">", False, ""),
    ],
)
def test_a_formula_is_its_stored_result(read, caplog, cell, calculated, text):
    def with_cell(xml):
        before, _, rest = xml.partition('<c r="B2"')
        return f'{before}<c r="B2"{cell}</c>{rest.partition("</c>")[2]}'

    changes = {SHEET: with_cell}
    if calculated:
        changes["xl/workbook.xml"] = lambda xml: xml.replace('fullCalcOnLoad="1"', "")
    assert read(changes) == f"ann\t{text}\t0"
    assert ("1 formula with no stored value (B2)" in caplog.text) == (text == UNCALCULATED)


@pytest.mark.parametrize(
    ("limit", "part", "what"),
    [
        ("MOST_UNPACKED_BYTES", SHEET, "the workbook"),
        ("MOST_TEXT_BYTES", "xl/sharedStrings.xml", "the workbook's text"),
        ("MOST_ROW_BYTES", SHEET, f"one entry of {SHEET}"),
        ("MOST_ROW_BYTES", "xl/styles.xml", "one entry of xl/styles.xml"),
    ],
)
def test_a_workbook_past_a_limit_is_refused(read, monkeypatch, limit, part, what):
    monkeypatch.setattr(workbook, limit, 1 << 20)
    assert read({}).startswith("ann")
    with pytest.raises(DataError, match=f"t.xlsx: {what} unpacks to more than the limit of 1 MiB"):
        read({part: lambda xml: xml + " " * (3 << 20)})
