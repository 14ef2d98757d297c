"""Numbers and names as a reader sees them."""

import math

ABSENT = "–"
FLOOR_MARK = "▲"
_MARKS = {"floor": f"{FLOOR_MARK} ", "approximate": "≈ "}
_TESTS = {"i1": "I1", "i2": "I2", "i3": "I3", "pstar": "p*"}


def p_text(p: float, method: str = "") -> str:
    if math.isnan(p):
        return ABSENT
    digits = f"{p:#.2g}" if p >= 0.000995 else f"{p:.1e}".replace("e-0", "e-")
    return _MARKS.get(method, "") + digits


def p_phrase(p: float, method: str) -> str:
    relation = "≈" if method == "approximate" else "="
    return f"p {relation} {p_text(p)}" + " or less" * (method == "floor")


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
