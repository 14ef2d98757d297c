"""The places that columns come from: a table, or the .fam or .psam file."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from spa_cli.arrays import Floats, Ints
from spa_cli.errors import DataError, counted
from spa_cli.io.delimited import pack
from spa_cli.logs import QUOTES_IDS
from spa_cli.samples.id_columns import find_fid_column, find_id_column
from spa_cli.samples.matching import ABSENT, Ids, first_rows, match, mismatch
from spa_cli.samples.model import Factor
from spa_cli.samples.table import Column, Table

log = logging.getLogger(__name__)

_NO_ID = frozenset({"", ".", "NA", "#N/A"})


@dataclass(frozen=True)
class Records:
    """The wanted columns of one file, and the row that each genotyped person has in it."""

    ids: Ids
    columns: dict[str, Column]
    rows: Ints  # ABSENT for a person without one
    first_rows: Ints  # for each row, the first with the same ID

    @property
    def people(self) -> int:
        return int(np.count_nonzero(self.first_rows == np.arange(len(self.first_rows))))

    def by_person(self, column: Column, coded: Floats | Factor) -> Floats | Factor:
        """A column's values in the roster's order, if repeated rows agree on them."""
        if isinstance(coded, Factor):
            return Factor(self.pick(column, coded.codes, ABSENT), coded.levels)
        return self.pick(column, coded, np.nan)

    def pick(self, column: Column, values: np.ndarray, missing: float) -> np.ndarray:
        first = values[self.first_rows]
        if (differs := (values != first) & ~(np.isnan(values) & np.isnan(first))).any():
            row = int(differs.argmax())
            raise column.fault(
                row,
                f"the ID '{self.ids.iids[row]}' is also on {column.locate(self.first_rows[row])}, "
                f"with another value of '{column.name}'. Keep one row for each person.",
            )
        return np.where(self.rows == ABSENT, missing, values[self.rows])


class TableSource:
    def __init__(self, table: Table, id_column: str | None, genotyped: Ids) -> None:
        self.path = table.path
        self._table, self._genotyped = table, genotyped
        known = set(genotyped.iids)
        self._no_id = _NO_ID - known
        self._iid = find_id_column(table, id_column, known)
        table.refuse_people_above_header(self._iid, known)
        self._fid = find_fid_column(table, self._iid)
        self.id_names = [self._iid] if self._fid is None else [self._iid, self._fid]
        self.names = [name for name in table.names if name and name != self._iid]

    def read(self, names: Collection[str]) -> Records:
        columns = self._table.read(list(dict.fromkeys([*self.id_names, *names])), self._no_id)
        ids = Ids.of(self.path, *(columns[name].cells() for name in self.id_names))
        found = match(ids, self._genotyped)
        if problem := mismatch(found, ids, self._genotyped):
            problem += f" The IDs were read from the column '{self._iid}' (see --id-column)."
            if not found.count:
                raise DataError(problem)
            log.warning("%s", problem, extra=QUOTES_IDS)
        keys = ids.joined("\t") if ids.needs_fid else ids.iids
        records = Records(ids, {n: columns[n] for n in names}, found.rows, first_rows(keys, keys))
        repeats = len(keys) - records.people
        log.info(
            "%s: %s%s; %s of %s genotyped matched by %s",
            self.path,
            counted(records.people, "person", "people"),
            f" and {counted(repeats, 'repeated row')}" if repeats else "",
            f"{found.count:,}",
            f"{len(found.rows):,}",
            f"'{self._iid}'" if found.by == "IID" and self._iid != "IID" else found.by,
        )
        return records


class RosterSource:
    def __init__(self, genotyped: Ids, columns: Mapping[str, Sequence[str]]) -> None:
        self.path = genotyped.source
        self._ids, self._columns = genotyped, columns
        self.id_names: list[str] = []
        self.names = list(columns)

    def read(self, names: Collection[str]) -> Records:
        keys = self._ids.joined(" ") if self._ids.needs_fid else self._ids.iids
        rows = np.arange(len(keys))
        if repeated := list(compress(keys, first_rows(keys, keys) != rows)):
            raise DataError(
                f"{self.path}: the ID '{repeated[0]}' occurs more than once. Give each genotyped "
                "person an ID of their own."
            )
        columns = {
            name: Column(name, self.path, pack(self._columns[name]), lambda row: f"ID {keys[row]}")
            for name in names
        }
        log.info("%s: %s, with their phenotypes", self.path, counted(len(keys), "person", "people"))
        return Records(self._ids, columns, rows, rows)


Source = TableSource | RosterSource
