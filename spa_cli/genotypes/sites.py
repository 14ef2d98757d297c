"""Turns the columns of a record into sites, in the same way for every format."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

from spa_cli.errors import DataError
from spa_cli.genome import chromosome_key
from spa_cli.genotypes.model import Site

PLACEHOLDERS = frozenset({"*", "<*>", "<NON_REF>", "."})
LAST_POSITION = 2**31 - 1
_PLINK_NUMBERS = frozenset({"23", "24", "25", "26"})
_PSEUDO_AUTOSOMAL = frozenset({"XY", "PAR1", "PAR2"})


def split_alleles(
    contig: str, pos: int, columns: Sequence[str], info_keys: Sequence[str]
) -> list[tuple[int, Site]]:
    """The number and site of each real ALT. `columns` are ID, REF, ALT, FILTER and INFO."""
    name, ref, alt, filters, info = columns
    chrom = printed_chromosome(contig)
    passed = filters in ("PASS", ".")
    values = _info_values(info, info_keys) if info_keys else None
    if "," not in alt:
        if alt in PLACEHOLDERS:
            return []
        return [(1, Site(chrom, pos, ref, alt, name, passed, values))]
    alts = tuple(alt.split(","))
    return [
        (number, Site(chrom, pos, ref, allele, name, passed, values, alts))
        for number, allele in enumerate(alts, 1)
        if allele not in PLACEHOLDERS
    ]


def _info_values(info: str, keys: Sequence[str]) -> dict[str, str]:
    pairs = (item.partition("=") for item in info.split(";"))
    return {key: value for key, _, value in pairs if key in keys}


@lru_cache(maxsize=65536)
def printed_chromosome(contig: str) -> str:
    """The file's own name, but for PLINK's codes, which become X, Y and MT."""
    prefix, bare = _split_prefix(contig)
    if bare in _PLINK_NUMBERS or bare in _PSEUDO_AUTOSOMAL:
        return prefix + chromosome_key(contig)
    return contig


def check_chromosomes(paths: Mapping[str, str]) -> None:
    """Refuse a genome whose 23 to 26 are autosomes, given the file that holds each contig."""
    contigs = {_split_prefix(contig)[1]: contig for contig in paths}
    beyond_human = [bare for bare in map(str, range(27, 100)) if bare in contigs]
    for number in sorted(_PLINK_NUMBERS & contigs.keys()):
        key = chromosome_key(number)
        namesakes = [bare for bare in ("X", "Y", "MT", "M") if chromosome_key(bare) == key]
        for bare in namesakes + beyond_human:
            if bare in contigs:
                contig, rival = contigs[number], contigs[bare]
                where = "" if paths[rival] == paths[contig] else f" (in {paths[rival]})"
                raise DataError(
                    f"{paths[contig]}: chromosome {contig} is read as PLINK's code for the human "
                    f"{key}, but there is also a chromosome {rival}{where}. If {contig} is {key}, "
                    f"call it so; if it is an autosome, give it another name, such as A{number}."
                )


def _split_prefix(contig: str) -> tuple[str, str]:
    prefix = contig[:3] if contig[:3].lower() == "chr" else ""
    return prefix, contig[len(prefix) :].upper().lstrip("0")
