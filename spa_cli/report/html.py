"""Fills in the templates. Every name is escaped, and a page may load nothing and run no more."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jinja2

from spa_cli.report.wording import FLOOR_MARK
from spa_cli.results.provenance import describe_settings
from spa_cli.settings import Settings
from spa_cli.version import __version__


class Column(NamedTuple):
    label: str
    cells: Sequence[str]
    numeric: bool = True
    hint: str = ""


@dataclass(frozen=True)
class Grid:
    """A table that can be sorted and searched. Only one page of it is ever in the document."""

    columns: Sequence[Column]
    page_size: int = 15

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))


class Fact(NamedTuple):
    """One of the headline figures."""

    label: str
    value: str
    detail: str = ""


def render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("spa_cli.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "ensure_ascii": False}
    script = environment.get_template("grid.js").render()
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    page = environment.get_template(template).render(
        script=script, script_digest=digest, version=__version__, floor_mark=FLOOR_MARK, **values
    )
    return page.encode(errors="replace").decode()  # a file's name need not be valid Unicode


def settings_shown(settings: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Options and their values: those that differ from the defaults, and the main defaults."""
    defaults = describe_settings(Settings())
    unused = {"max_permutations"} if settings.get("permutations") else set()
    always = {"max_maf", "max_missing", "max_permutations", "seed"} - unused
    shown = []
    for name, value in settings.items():
        value = tuple(value) if isinstance(value, list) else value
        if name in always or value != defaults.get(name):
            items = value if isinstance(value, tuple) else ["yes" if value is True else value]
            shown.append(("--" + name.replace("_", "-"), ", ".join(map(str, items))))
    return shown
