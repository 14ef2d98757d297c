"""Parsers of the files that list variants by name: sets, annotations and weights."""

import re
from collections.abc import Iterator
from functools import lru_cache

from spa_cli.regions.formats.delimited import DelimitedFile
from spa_cli.regions.formats.fields import (
    RowError,
    has_digit,
    is_chromosome,
    is_position,
    is_weight,
    position,
    shown,
    weight,
)
from spa_cli.regions.matching import spelled
from spa_cli.regions.model import Labels

# A list's name, some of its variants, and their labels and weights if the file gives any.
Listing = tuple[str, list[str], list[Labels] | None, list[float] | None]
Listings = Iterator[Listing]

_SAIGE_LINES = ("var", "anno", "weight")


def fits_regenie(fields: list[str]) -> bool:
    """Such a row can pass for BED too, but for the place of the chromosome."""
    if len(fields) < 4 or not is_chromosome(fields[1]) or not is_position(fields[2]):
        return False
    return not is_chromosome(fields[0]) or "," in fields[3]


def fits_saige(fields: list[str]) -> bool:
    return len(fields) >= 3 and fields[1] in _SAIGE_LINES


def fits_epacts(fields: list[str]) -> bool:
    markers = _markers(fields)
    return bool(markers) and spelled(markers[0]) is not None


def fits_listed_ids(fields: list[str]) -> bool:
    """SAIGE's older form with IDs: like a row of almost any table, so it is tried last."""
    return len(fields) >= 2 and all(
        has_digit(field) and not is_weight(field) for field in fields[1:]
    )


def fits_any_saige(fields: list[str]) -> bool:
    return fits_saige(fields) or fits_listed_ids(fields)


def fits_skat(fields: list[str]) -> bool:
    return len(fields) == 2 and has_digit(fields[1])


def fits_plink_set(fields: list[str]) -> bool:
    if re.search('[,;"]', fields[0]):
        return False
    return fields[-1] == "END" or all(map(has_digit, fields[1:]))


def read_regenie(file: DelimitedFile) -> Listings:
    for fields in file.rows():
        if len(fields) < 4 or not is_position(fields[2]):
            raise RowError("a row of a set list is NAME CHROM POS ID,ID,... Mend the row.")
        yield _listing(fields[0], ",".join(fields[3:]).replace(",", " ").split())


def read_epacts(file: DelimitedFile) -> Listings:
    for fields in file.rows():
        yield _listing(fields[0], _markers(fields))


def read_skat(file: DelimitedFile) -> Listings:
    for fields in file.rows():
        if len(fields) != 2:
            raise RowError(
                "a row of a SetID file is SET VARIANT. Mend the row, or name the file's format "
                "with --regions-format."
            )
        yield _listing(fields[0], fields[1:])


def read_plink_sets(file: DelimitedFile) -> Listings:
    name, variants = None, list[str]()
    for word in (word for fields in file.rows() for field in fields for word in field.split()):
        if word == "END":
            if name is None:
                raise RowError("this END closes no set. Remove it, or name a set above it.")
            yield name, variants, None, None
            name, variants = None, []
        elif name is None:
            name = word
        else:
            variants.append(word)
    if name is not None:
        raise RowError(f"the set {shown(name)} has no END. Check that the file is complete.")


def read_saige(file: DelimitedFile) -> Listings:
    if not file.resembles(fits_saige):  # the older form, which EPACTS shares
        yield from read_epacts(file)
        return
    groups: dict[str, dict[str, tuple[int, list[str]]]] = {}
    for fields in file.rows():
        if not fits_saige(fields):
            raise RowError("expected NAME, then var, anno or weight, then values. Mend the row.")
        name, kind, *values = fields
        if groups.setdefault(name, {}).setdefault(kind, (file.line_number, values))[1] != values:
            raise RowError(f"{shown(name)} has a second '{kind}' line. Keep one.")
    for name, lines in groups.items():
        yield _saige_group(file, name, lines)


def _saige_group(
    file: DelimitedFile, name: str, lines: dict[str, tuple[int, list[str]]]
) -> Listing:
    variants = lines["var"][1] if "var" in lines else []
    labels = weights = None
    for kind in filter(lines.__contains__, _SAIGE_LINES):
        file.line_number, values = lines[kind]
        if len(values) != len(variants):
            raise RowError(
                f"the 'var' line of {shown(name)} has {len(variants)} values and its '{kind}' "
                f"line has {len(values)}. Give one for each variant."
            )
        if kind == "var":
            _listing(name, values)
        elif kind == "anno":
            labels = list(map(_labels, values))
        else:
            weights = [weight(text, decimal_comma=file.separator == ";") for text in values]
    return name, variants, labels, weights


def read_annotations(file: DelimitedFile) -> Listings:
    """Each region's variants, from rows of VARIANT REGION [DOMAIN] LABEL [WEIGHT]."""
    file.arrange(_fits_annotation)
    rows = file.sample(_fits_annotation)[1]
    width = max(len(rows[0]), 3)
    weighted = width > 3 and 2 * sum(is_weight(fields[-1]) for fields in rows) > len(rows)
    region, variants, labels = "", list[str](), list[Labels]()
    for fields in file.rows():
        if len(fields) != width or width > 4 + weighted or not all(fields):
            raise RowError(
                "each row must be VARIANT REGION [DOMAIN] LABEL [WEIGHT], with as many columns "
                "as the first. Mend the row."
            )
        if weighted:  # each row by itself, so that a clash of weights can be given its line
            number = weight(fields.pop(), decimal_comma=file.separator == ";")
            yield fields[1], fields[:1], [_labels(*fields[2:])], [number]
            continue
        if variants and fields[1] != region:
            yield region, variants, labels, None
            variants, labels = [], []
        region = fields[1]
        variants.append(fields[0])
        labels.append(_labels(*fields[2:]))
    if variants:
        yield region, variants, labels, None


def read_weights(file: DelimitedFile) -> Listings:
    """One list without a name, from rows of VARIANT WEIGHT or of CHROM POS REF ALT WEIGHT."""
    file.arrange(_fits_weight)
    for fields in file.rows():
        if len(fields) not in (2, 5) or not all(fields):
            raise RowError(
                "a row of weights is VARIANT WEIGHT, or CHROM POS REF ALT WEIGHT. "
                "Mend the row; write NA for a weight that is missing."
            )
        if len(fields) == 5:
            fields[1] = str(position(fields[1]))
        number = weight(fields[-1], decimal_comma=file.separator == ";")
        yield "", [":".join(fields[:-1])], None, [number]


def _fits_annotation(fields: list[str]) -> bool:
    return 3 <= len(fields) <= 5 and has_digit(fields[0])


def _fits_weight(fields: list[str]) -> bool:
    has_place = len(fields) == 5 and is_position(fields[1])
    return (len(fields) == 2 or has_place) and is_weight(fields[-1])


@lru_cache(maxsize=4096)
def _labels(*labels: str) -> Labels:
    """Millions of variants share a few labels, and so a few objects."""
    return frozenset(filter(None, labels))


def _listing(name: str, variants: list[str]) -> Listing:
    if not name or not variants or not all(variants):
        raise RowError("a set's name or one of its variants is missing. Mend the row.")
    return name, variants, None, None


def _markers(fields: list[str]) -> list[str]:
    """Some group files put CHROM START END between the name and the markers."""
    has_span = len(fields) > 4 and is_position(fields[2]) and is_position(fields[3])
    return fields[4:] if has_span and not is_position(fields[4]) else fields[1:]
