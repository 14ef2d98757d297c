"""Places on the genome."""

from functools import lru_cache
from typing import NamedTuple

# PLINK's human codes. Its pseudo-autosomal codes carry X's coordinates.
_ALIASES = {
    "23": "X", "24": "Y", "25": "X", "XY": "X", "PAR1": "X", "PAR2": "X", "26": "MT", "M": "MT",
}  # fmt: skip
HAPLOID_CHROMOSOMES = frozenset({"X", "Y", "MT"})


class Span(NamedTuple):
    """A stretch of a chromosome, 1-based and inclusive. `chrom` is a `chromosome_key`."""

    chrom: str
    start: int
    end: int


@lru_cache(maxsize=65536)
def chromosome_key(name: str) -> str:
    """One spelling for all the names of a chromosome: `chr1` is `1`, `23` is `X`."""
    bare = name[3:] if name[:3].lower() == "chr" and len(name) > 3 else name
    if bare.isascii() and bare.isdigit():
        bare = bare.lstrip("0") or "0"
    upper = bare.upper()
    return upper if upper in HAPLOID_CHROMOSOMES else _ALIASES.get(upper, bare)


def chromosome_order(key: str) -> tuple[int, int, str]:
    """Sorts keys as 1, 2, ..., 22, X, Y, MT and then the rest."""
    if key.isascii() and key.isdigit():
        return 0, int(key), ""
    if key in HAPLOID_CHROMOSOMES:
        return 1, ("X", "Y", "MT").index(key), ""
    return 2, 0, key
