"""Reads back the tables and records that earlier runs wrote."""

import json
import math
from pathlib import Path
from typing import Any

from spa_cli.errors import DataError
from spa_cli.io.text import read_lines
from spa_cli.results.provenance import FORMAT_VERSION, provenance_path
from spa_cli.results.table import NA, Table, columns, kind_of


def read_table(path: str) -> Table:
    lines = ((number, line.split("\t")) for number, line in read_lines(path) if line.strip())
    _, names = next(lines, (0, []))
    if lacking := [name for name in columns([]) if name not in names]:
        raise DataError(
            f"{path}: line 1 has no column '{lacking[0]}'. Give a table that spa-test run wrote."
        )
    numeric = [
        (place, kind_of(name)) for place, name in enumerate(names) if kind_of(name) is not str
    ]
    rows = []
    for number, row in lines:
        if len(row) != len(names):
            raise DataError(
                f"{path}: line {number} has {len(row)} fields, but the header has {len(names)}. "
                "The file was cut or edited: copy or make it again."
            )
        for place, kind in numeric:
            if not _is_number(row[place], kind):
                raise DataError(
                    f"{path}: line {number} has '{row[place]}' for {names[place]}, which is no "
                    "number that spa-test writes. Use the table as it was written."
                )
        rows.append(row)
    return Table(names, rows)


def read_record(table_path: str) -> dict[str, Any] | None:
    """The table's `.json`, if it has one."""
    path = provenance_path(table_path)
    try:
        record = json.loads(Path(path).read_bytes())
    except FileNotFoundError:
        return None
    except (OSError, ValueError) as error:
        raise DataError(f"{path}: cannot be read ({error}). Copy or make it again.") from None
    check_format(path, record, FORMAT_VERSION)
    return dict(record)


def check_format(path: str, record: Any, newest: int) -> None:
    version = record.get("format_version") if isinstance(record, dict) else None
    if not isinstance(version, int) or record.get("program") != "spa-test":
        raise DataError(f"{path}: spa-test did not write this file. Move it out of the way.")
    if version > newest:
        raise DataError(
            f"{path}: its format is version {version}, and this spa-test reads up to {newest}. "
            "Upgrade spa-test."
        )


def _is_number(text: str, kind: type) -> bool:
    try:
        return text == NA or math.isfinite(kind(text))
    except (ValueError, OverflowError):
        return False
