"""Names that spell out a variant, such as `1:100:A:G` or `1:100_A/G`. Any other name is an ID."""

import re
from collections.abc import Sequence

_BASES_ONLY = re.compile(r"([^:]+?)[:_-]([0-9]{1,12})[:_-]([ACGTN]+)[:_/>-]([ACGTN]+)", re.I)
# EPACTS may append an ID or an annotation to a marker.
_EPACTS_MARKER = re.compile(r"([^:]+):([0-9]{1,12})_([ACGTN]+)/([ACGTN]+)_.*", re.I)
_ANY_ALLELES = re.compile(r"([^:]+):([0-9]{1,12})[:_]([^:/,;]+)[:/](<[^>]+>|[^:/,;]+)")
_ALL_WITH_COLONS = re.compile(r"(?:[^:,]++:[0-9]{1,12}+:[^:/,;]++:[^:/,;]++,)++")

_AN_ID = ("", "0", "", "")


def spelled(name: str) -> Sequence[str] | None:
    """The chromosome, position, REF and ALT, as they are written."""
    if name.isalnum():
        return None
    found = (
        _BASES_ONLY.fullmatch(name)
        or _EPACTS_MARKER.fullmatch(name)
        or _ANY_ALLELES.fullmatch(name)
    )
    return found.groups() if found else None


def spelled_columns(names: list[str]) -> list[list[str]]:
    """`spelled` for many names, as four columns. An ID has an empty chromosome."""
    text = ",".join(names)
    if _ALL_WITH_COLONS.fullmatch(text + ",") and text.count(",") < len(names):
        cells = text.replace(",", ":").split(":")  # the usual form, three times as fast
    else:
        cells = [cell for name in names for cell in spelled(name) or _AN_ID]
    return [cells[column::4] for column in range(4)]


def allele_key(text: str) -> str:
    """Bases in any letter case are alike; PLINK's other codes, such as D and d, are not."""
    return text if text.strip("ACGTNacgtn") else text.upper()
