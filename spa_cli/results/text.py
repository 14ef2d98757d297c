"""Keeps a user's names as text in a table that a spreadsheet may open."""

import re

# A spreadsheet strips a leading double quote and then reads what is inside, so that counts too.
_FORMULA = re.compile(r"""'* *[=+\-@"]""")
_BREAKS = re.compile(r"[\x00-\x1f\x85\u2028\u2029]")


def as_text(name: str) -> str:
    """A leading apostrophe disarms a formula, and `original_name` takes it off again."""
    name = _BREAKS.sub(" ", name)
    return f"'{name}" if _FORMULA.match(name) else name


def original_name(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
