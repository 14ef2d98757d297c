"""Joins shards into the files that one unsharded run would have written."""

import logging
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from spa_cli.analysis.reports import Counts, add_counts
from spa_cli.analysis.summary import log_summary, nothing_to_test
from spa_cli.errors import DataError, counted, examples
from spa_cli.execution.destination import Destination
from spa_cli.execution.identity import difference, doubts
from spa_cli.execution.shards import Shard
from spa_cli.logs import recorded_warnings
from spa_cli.results.provenance import provenance_path, read_record, sealed
from spa_cli.results.table import Table, read_table

log = logging.getLogger(__name__)

_RUN_KEYS = ("settings", "inputs", "people", "traits", "regions")


class _Part(NamedTuple):
    shard: Shard
    path: str
    record: dict[str, Any]
    table: Table


def merge(paths: Sequence[str], out: str | None) -> Table:
    destination = Destination(out)
    destination.check()
    destination.protect([*paths, *map(provenance_path, paths)])
    parts = sorted(map(_read_part, paths), key=lambda part: part.shard)
    first = parts[0].record
    _check_one_run(parts)
    _check_complete(parts)

    counts: Counts = {}
    for part in parts:
        add_counts(counts, part.record["counts"])
    if fault := nothing_to_test(counts, first["settings"]):
        raise DataError(fault)
    table = Table.ranked(parts[0].table.columns, (row for part in parts for row in part.table.rows))
    log.info(f"Merged {counted(len(parts), 'shard')} with {counted(first['regions'], 'region')}")
    with recorded_warnings() as warnings:
        earlier = [text for part in parts for text in part.record["shard"]["warnings"]]
        earlier += [doubt for part in parts for doubt in doubts(first, part.record)]
        for warning in dict.fromkeys(earlier):
            log.warning(warning)
        log_summary(table, counts, first["traits"])
    destination.write(table, {key: first[key] for key in _RUN_KEYS}, counts, warnings)
    return table


def _read_part(path: str) -> _Part:
    table, record = read_table(path), read_record(path)
    if record is None:
        raise DataError(
            f"{path}: {provenance_path(path)} is missing, and it says which shard this is. Keep "
            "each .json beside its shard."
        )
    if record != sealed(record) or record.get("table_sha256") != table.digest():
        raise DataError(
            f"{path}: it does not agree with its .json, so one of them was cut, edited or "
            "replaced. Run that shard again."
        )
    if "shard" not in record:
        raise DataError(f"{path}: this is a whole run's table. Give only tables made with --shard.")
    return _Part(Shard(record["shard"]["number"], record["shard"]["of"]), path, record, table)


def _check_one_run(parts: Sequence[_Part]) -> None:
    first = parts[0]
    for part in parts:
        reason = difference(first.record, part.record)
        if part.shard.of != first.shard.of:
            reason = f"they are shards {first.shard} and {part.shard}"
        if reason:
            raise DataError(
                f"{first.path} and {part.path} are not from one run: {reason}. Make every shard "
                "with the same inputs and options."
            )


def _check_complete(parts: Sequence[_Part]) -> None:
    total = parts[0].shard.of
    given = Counter(part.shard.number for part in parts)
    faults = [
        f"shard {number}/{total} is repeated "
        f"({', '.join(part.path for part in parts if part.shard.number == number)})"
        for number, times in given.items()
        if times > 1
    ]
    if len(given) < total:
        missing = (f"{number}/{total}" for number in range(1, total + 1) if number not in given)
        faults.append(f"{counted(total - len(given), 'shard')} missing: {examples(missing, 50)}")
    if faults:
        raise DataError(f"Cannot merge: {'; '.join(faults)}. Give each of the {total} shards once.")
    names = [name for part in parts for name in set(part.table.column("region"))]
    if not len(names) == len(set(names)) == parts[0].record["regions"]:
        raise DataError(
            f"{parts[0].path} and the other shards do not hold each region once. They were dealt "
            "by different indexes or versions: run them all again alike."
        )
