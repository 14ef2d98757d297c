"""Which columns of a table identify its people."""

from collections.abc import Set

from spa_cli.errors import DataError, did_you_mean, examples
from spa_cli.samples.layout import is_id_name
from spa_cli.samples.table import Table

_FID_NAMES = ("FID", "FAMID", "FAM_ID", "FAMILY_ID")


def find_fid_column(table: Table, id_name: str) -> str | None:
    by_upper = {name.upper(): name for name in table.names if name != id_name}
    return next((by_upper[name] for name in _FID_NAMES if name in by_upper), None)


def find_id_column(table: Table, typed: str | None, genotyped: Set[str]) -> str:
    """--id-column, or IID, or the one likely column that holds genotyped people."""
    if typed is not None:
        if (name := typed.removeprefix("#")) in table.names:
            return name
        raise DataError(
            f"{table.path} has no column '{typed}' for --id-column."
            f"{did_you_mean(typed, table.names)} Its columns are {examples(table.names, 12)}."
        )
    for name in table.names:
        if name.upper() == "IID":
            return name
    likely = [name for name in table.names if is_id_name(name)]
    if not likely:
        _require_header(table, genotyped)
        # Small numbers in any column may equal someone's ID by chance; words do not.
        likely = [table.names[0]] + [
            name for name in table.names[1:] if not "".join(table.first_cells(name)).isdigit()
        ]
    holding = [name for name in likely if _holds_people(table.first_cells(name), genotyped)]
    if len({tuple(table.first_cells(name)) for name in holding}) > 1:
        raise DataError(
            f"{table.path}: several columns could hold the IDs ({examples(holding, 5)}). "
            "Choose one with --id-column."
        )
    name = (holding or likely)[0]
    if not name and "".join(table.first_cells(name)).isdigit():
        raise DataError(
            f"{table.path}: the first column has no name, and may be row numbers or IDs. "
            "Name the column of IDs IID, or choose it with --id-column."
        )
    return name


def _holds_people(cells: list[str], genotyped: Set[str]) -> bool:
    return 2 * len(set(cells)) > len(cells) and not genotyped.isdisjoint(cells)


def _require_header(table: Table, genotyped: Set[str]) -> None:
    if not genotyped.isdisjoint(table.names[:2]):
        raise DataError(
            f"{table.path}, line {table.header_number}: this is a person's row, where the header "
            "should be. Add a first line that names the columns, such as 'FID IID trait'."
        )
