"""The `.json` beside a table: what made it, from what, and what was counted on the way."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from spa_cli.settings import Settings
from spa_cli.version import __version__

FORMAT_VERSION = 1  # of the table, the list of variants and this file
_HASHED_WHOLE = 256 << 20
_SAMPLES, _SAMPLE_BYTES = 256, 64 << 10


def provenance_path(table_path: str) -> str:
    return f"{table_path}.json"


def describe_settings(settings: Settings) -> dict[str, Any]:
    """The options that decide results, by the names that `spa_cli.scan` takes."""
    groups = [getattr(settings, group.name) for group in fields(settings) if group.name != "run"]
    return {name: value for group in groups for name, value in asdict(group).items()}


def describe_input(path: str) -> dict[str, Any]:
    """A large file is hashed in evenly spread samples, so that a shard need not read it all."""
    if path == "-" or not Path(path).is_file():
        return {"path": path}
    size = Path(path).stat().st_size
    with Path(path).open("rb") as file:
        if size <= _HASHED_WHOLE:
            digest = hashlib.file_digest(file, "sha256")
            return {"path": path, "bytes": size, "sha256": digest.hexdigest()}
        digest = hashlib.sha256()
        for sample in range(_SAMPLES):
            file.seek((size - _SAMPLE_BYTES) * sample // (_SAMPLES - 1))
            digest.update(file.read(_SAMPLE_BYTES))
    return {"path": path, "bytes": size, "sampled_sha256": digest.hexdigest()}


def provenance_text(record: Mapping[str, Any]) -> str:
    versions = {"format_version": FORMAT_VERSION, "program": "spa-test", "version": __version__}
    return json.dumps({**versions, **record}, indent=2) + "\n"
