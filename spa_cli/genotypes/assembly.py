"""What genotype files say about their genome, and whether their chromosomes bear that out.

PLINK numbers X, Y and MT on from the last autosome, so `23` is X in people and an autosome in
cattle. People are assumed unless `--autosomes` or a `##chrSet` line says otherwise, and anything
that casts doubt on the assumption stops the run.
"""

import logging
import re
from collections.abc import Callable, Mapping

from spa_cli.errors import DataError
from spa_cli.genome import HUMAN, Assembly, Karyotype, chromosome_key

log = logging.getLogger(__name__)

_FIELD = re.compile(r'(\w+)=("[^"]*"|[^,>]*)')
_AUTOSOMES = re.compile(r"##chrSet=.*\b(?:autosomePairCt|haploidAutosomeCt)=([1-9][0-9]{0,5})\b")
# Where no human build has a variant under these codes. 25 is X's pseudo-autosomal tips, to which
# genotyping arrays add the stretch that X shares with Y.
_NOT_HUMAN = {
    "23": (160_000_000, 2**31),
    "24": (65_000_000, 2**31),
    "25": (10_000_000, 55_000_000),
    "26": (20_000, 2**31),
}


def read_assembly(lines: Mapping[bytes, str], autosomes: int | None, source: str) -> Assembly:
    """From the headers' ## lines, each with a file that has it."""
    lengths: dict[str, int] = {}
    references: list[str] = []
    stated: dict[int, str] = {}
    for raw, path in lines.items():
        line = raw.decode(errors="replace").strip()
        if line.startswith(("##reference=", "##assembly=")):
            references.append(line.partition("=")[2])
        elif found := _AUTOSOMES.match(line):
            stated.setdefault(int(found[1]), path)
        elif line.startswith("##contig=<"):
            fields = {key: value.strip('"') for key, value in _FIELD.findall(line, 10)}
            name, length = fields.get("ID", ""), fields.get("length", "")
            known = int(length) if re.fullmatch("[0-9]{1,12}", length) else 0
            lengths[name] = max(lengths.get(name, 0), known)
            references.append(fields.get("assembly", ""))
    references = list(dict.fromkeys(filter(None, references)))
    by_plink = source.endswith(".pgen") or any(each.startswith(b"##source=PLINK") for each in lines)
    return Assembly(_karyotype(stated, autosomes), lengths, tuple(references), source, not by_plink)


def _karyotype(stated: Mapping[int, str], autosomes: int | None) -> Karyotype:
    claims = " and ".join(f"{path} has {count} autosomes" for count, path in stated.items())
    if autosomes is None and len(stated) > 1:
        raise DataError(f"By their ##chrSet lines, {claims}. Say which is right with --autosomes.")
    if autosomes is None:
        return Karyotype(min(stated), is_stated=True) if stated else HUMAN
    if stated.keys() - {autosomes}:
        log.warning(f"--autosomes {autosomes} overrides ##chrSet, by which {claims}.")
    return Karyotype(autosomes, is_stated=True)


def check_chromosomes(
    assembly: Assembly, paths: Mapping[str, str], has_site: Callable[[str, int, int], bool]
) -> None:
    """`paths` has a file for each contig with records, and `has_site` looks in a stretch of one."""
    karyotype = assembly.karyotype
    coded = [contig for contig in paths if chromosome_key(contig) in karyotype.codes]
    if not coded:
        return
    # A file of one chromosome often declares the others.
    declared = dict.fromkeys(assembly.contigs, f"the header of {assembly.source}")
    karyotype.check_names(declared | dict(paths))
    for contig, path in (declared | dict(paths)).items():
        if not karyotype.is_stated and (stretch := _NOT_HUMAN.get(chromosome_key(contig))):
            first, last = stretch
            if first <= (length := assembly.contigs.get(contig, 0)) <= last:
                raise karyotype.doubt(path, contig, f"it is {length:,} bases long")
            if contig in paths and has_site(contig, first, last):
                raise karyotype.doubt(path, contig, f"it has variants past base {first:,}")
    tell = log.info if karyotype.autosomes == HUMAN.autosomes else log.warning
    readings = ", ".join(f"{contig} is {karyotype.key(contig)}" for contig in sorted(coded))
    tell(f"By PLINK's codes for {karyotype.autosomes} autosomes, chromosome {readings}")
