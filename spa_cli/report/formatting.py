"""What the pages of `report` and `explain` share: numbers as text, tables and templates.

Every name is escaped. A page may load nothing from the network, and run no script but its own.
"""

import base64
import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jinja2

from spa_cli.settings import Settings
from spa_cli.stats.permutation.pvalues import Method
from spa_cli.version import __version__

ALPHA = 0.05
ABSENT = "–"
FLOOR_MARK = "▲"
_MARKS = {Method.FLOOR: f"{FLOOR_MARK} ", "approximate": "≈ "}
_TESTS = {"i1": "I1", "i2": "I2", "i3": "I3", "pstar": "p*"}


def p_text(p: float, method: str = "") -> str:
    if math.isnan(p):
        return ABSENT
    digits = f"{p:#.2g}" if p >= 0.000995 else f"{p:.1e}".replace("e-0", "e-")
    return _MARKS.get(method, "") + digits


def p_phrase(p: float, method: str) -> str:
    relation = "≈" if method == "approximate" else "="
    return f"p {relation} {p_text(p)}" + " or less" * (method == Method.FLOOR)


def number_text(number: float) -> str:
    """Three significant digits, or all those before the point."""
    if math.isnan(number):
        return ABSENT
    if number == 0:
        return "0"
    text = f"{number:,.0f}" if 99.95 <= abs(number) < 1e7 else f"{number:#.3g}"
    return "−" + text[1:] if number < 0 else text


def whole_text(number: float) -> str:
    return ABSENT if math.isnan(number) else f"{number:,.0f}"


def share_text(share: float) -> str:
    return ABSENT if math.isnan(share) else f"{share:.1%}"


def name_of_test(test: str) -> str:
    return _TESTS.get(test, test)


def shortened(name: str, most: int = 24) -> str:
    """For a plot, where a long name would push the axes aside and SVG forbids some characters."""
    name = "".join(each if each.isprintable() else " " for each in name)
    return name if len(name) <= most else name[: most - 1] + "…"


class Column(NamedTuple):
    label: str
    cells: Sequence[str]
    numeric: bool = True
    hint: str = ""


class Grid(NamedTuple):
    """A table that can be sorted and searched. Only one page of it is ever in the document."""

    columns: Sequence[Column]
    page_size: int = 15

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))


class Headline(NamedTuple):
    """One of the large figures at the top of a page or a section."""

    label: str
    value: str
    detail: str = ""


def number_column(
    label: str, values: Any, text: Callable[[float], str] = number_text, hint: str = ""
) -> Column:
    return Column(label, list(map(text, values.tolist())), hint=hint)


def text_column(label: str, values: Any, hint: str = "") -> Column:
    return Column(label, values.tolist(), numeric=False, hint=hint)


def render(template: str, record: Mapping[str, Any], **values: Any) -> str:
    """A whole page. The record is the content of the .json that goes with it."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("spa_cli.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "ensure_ascii": False}
    environment.filters["name_of_test"] = name_of_test
    script = environment.get_template("grid.js").render()
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    values |= {"record": record, "settings": _settings_shown(record["settings"])}
    page = environment.get_template(template).render(
        script=script, script_digest=digest, version=__version__, floor_mark=FLOOR_MARK, **values
    )
    return page.encode(errors="replace").decode()  # a file's name need not be valid Unicode


def _settings_shown(settings: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Options and their values: those that differ from the defaults, and the main defaults."""
    defaults = Settings().describe()
    unused = {"max_permutations"} if settings.get("permutations") else set()
    always = {"max_maf", "max_missing", "max_permutations", "seed"} - unused
    shown = []
    for name, value in settings.items():
        value = tuple(value) if isinstance(value, list) else value
        if name in always or value != defaults.get(name):
            items = value if isinstance(value, tuple) else ["yes" if value is True else value]
            shown.append(("--" + name.replace("_", "-"), ", ".join(map(str, items))))
    return shown
