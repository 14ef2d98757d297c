"""Reads VCF, BCF, PLINK 1, PLINK 2 and BGEN files as sparse variants."""

import re
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

from spa_cli.errors import DataError, UsageError
from spa_cli.genotypes.disk import Heap, Pool, Scratch
from spa_cli.genotypes.fileset import Fileset, Source
from spa_cli.genotypes.model import GenotypeFiles
from spa_cli.settings import GenotypeSettings, flag

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")


def open_genotypes(settings: GenotypeSettings) -> GenotypeFiles:
    """Read and check the headers of the genotype files."""
    kinds = {flag(name): getattr(settings, name) for name in ("vcf", "bfile", "pfile", "bgen")}
    given = [option for option, paths in kinds.items() if paths]
    if not given:
        raise UsageError(
            "No genotypes were given. Name them with --vcf, --bfile, --pfile or --bgen."
        )
    if len(given) > 1:
        raise UsageError(f"{' and '.join(given)} cannot be combined. Give genotypes of one kind.")
    option = given[0]
    _check_paths(option, kinds[option])
    if settings.sample and option != "--bgen":
        raise UsageError("--sample names the people of --bgen. For its traits, give it to --pheno.")
    scratch = Scratch(Heap(), Heap(), Pool())
    return Fileset(map(_opener(settings, scratch), kinds[option]), settings, scratch)


def _check_paths(option: str, paths: tuple[str, ...]) -> None:
    for path in paths:
        if _URL.match(path):
            raise DataError(f"{path}: {option} reads local files only. Download it first.")
    for named, count in Counter(map(Path, paths)).items():
        if count > 1:
            raise UsageError(f"{option} names {named} more than once. Give each file once.")


def _opener(settings: GenotypeSettings, scratch: Scratch) -> Callable[[str], Source]:
    """Imported late, because each reader brings its own libraries."""
    if settings.vcf:
        from spa_cli.genotypes.vcf.source import VcfSource

        return partial(VcfSource, scratch=scratch)
    if settings.bfile:
        from spa_cli.genotypes.plink.bed import BedSource

        return partial(BedSource, scratch=scratch)
    if settings.pfile:
        from spa_cli.genotypes.plink.pgen import PgenSource

        return partial(PgenSource, scratch=scratch, threshold=settings.hard_call_threshold)
    from spa_cli.genotypes.bgen.people import read_sample
    from spa_cli.genotypes.bgen.source import BgenSource

    return partial(BgenSource, sample=read_sample(settings.sample) if settings.sample else None)
