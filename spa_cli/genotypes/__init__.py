"""Reads VCF, BCF, PLINK 1 and PLINK 2 files as sparse variants."""

import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from spa_cli.errors import DataError, UsageError
from spa_cli.genotypes.disk import Heap, Pool, Scratch
from spa_cli.genotypes.fileset import Fileset, Source
from spa_cli.genotypes.model import GenotypeFiles
from spa_cli.settings import GenotypeSettings

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")


def open_genotypes(settings: GenotypeSettings) -> GenotypeFiles:
    """Read and check the headers of the genotype files."""
    kinds = {"--vcf": settings.vcf, "--bfile": settings.bfile, "--pfile": settings.pfile}
    given = [option for option, paths in kinds.items() if paths]
    if not given:
        raise UsageError("No genotypes were given. Name them with --vcf, --bfile or --pfile.")
    if len(given) > 1:
        raise UsageError(f"{' and '.join(given)} cannot be combined. Give genotypes of one kind.")
    option = given[0]
    _check_paths(option, kinds[option])
    open_source, scratch = _opener(option), Scratch(Heap(), Heap(), Pool())
    return Fileset((open_source(path, scratch) for path in kinds[option]), settings, scratch)


def _check_paths(option: str, paths: tuple[str, ...]) -> None:
    for path in paths:
        if _URL.match(path):
            raise DataError(f"{path}: {option} reads local files only. Download it first.")
    for named, count in Counter(map(Path, paths)).items():
        if count > 1:
            raise UsageError(f"{option} names {named} more than once. Give each file once.")


def _opener(option: str) -> Callable[[str, Scratch], Source]:
    """Imported late, because each reader brings its own libraries."""
    if option == "--vcf":
        from spa_cli.genotypes.vcf.source import VcfSource

        return VcfSource
    if option == "--bfile":
        from spa_cli.genotypes.plink.bed import BedSource

        return BedSource
    from spa_cli.genotypes.plink.pgen import PgenSource

    return PgenSource
