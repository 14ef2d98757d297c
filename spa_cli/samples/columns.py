"""Which columns the options name, by name or by glob, as traits, covariates, strata and so on."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from spa_cli.errors import DataError, UsageError, did_you_mean, examples
from spa_cli.samples.sources import Source
from spa_cli.samples.values import tidy_text
from spa_cli.settings import SampleSettings

_PEDIGREE_NAMES = frozenset({"FID", "IID", "SID", "PAT", "MAT", "FATID", "MATID"})
_WITH_BINS = re.compile(r"(.+):([+-]?\d{1,9})")


class Grouping(NamedTuple):
    """A column of --strata or --env."""

    option: str
    name: str
    bins: int  # 0 takes the column as it is


class ChosenColumns(NamedTuple):
    """Every list is sorted by name, so neither the options' nor the columns' order matters."""

    traits: list[str]
    covariates: list[str]
    categorical: set[str]
    groupings: list[Grouping]

    @property
    def explanatory(self) -> list[str]:
        return sorted({*self.covariates, *(grouping.name for grouping in self.groupings)})


def choose_columns(
    settings: SampleSettings, phenotypes: Source, extra: Source | None
) -> ChosenColumns:
    """`extra` is the covariate file."""
    sources = [phenotypes] if extra is None or extra is phenotypes else [phenotypes, extra]
    named_traits = {tidy_text(name) for name in settings.trait}
    categorical = _expand(settings.categorical, "--categorical", sources, named_traits)
    groupings = _groupings(settings.strata, "--strata", sources, named_traits)
    groupings += _groupings(settings.env, "--env", sources, named_traits)
    grouped = {grouping.name for grouping in groupings}
    if extra and not settings.covariates:
        covariates = set(_value_names(extra))
        if not covariates:
            raise DataError(f"{extra.path} holds only IDs. Add a column for each covariate.")
    else:
        covariates = _expand(settings.covariates, "--covariates", sources, named_traits)
    covariates |= categorical - grouped
    traits = _traits(settings.trait, phenotypes, covariates | grouped)
    if both := traits & (covariates | grouped):
        raise DataError(
            f"{phenotypes.path}: '{min(both)}' is a trait, and cannot also be a covariate, stratum "
            "or environment. Name only other columns in --covariates, --strata and --env."
        )
    for entry in settings.missing or ():
        if name := entry.rpartition("=")[0]:
            _expand([name], "--missing", sources, set())
    return ChosenColumns(sorted(traits), sorted(covariates), categorical, groupings)


def _traits(typed: Sequence[str], phenotypes: Source, taken: set[str]) -> set[str]:
    if typed:
        return _expand(typed, "--trait", [phenotypes], taken)
    candidates = [name for name in _value_names(phenotypes) if name not in taken]
    if not candidates:
        raise DataError(
            f"{phenotypes.path} has no column left to be the trait. Give a table that has one "
            "with --pheno, and name it with --trait."
        )
    if len(candidates) > 1:
        raise DataError(
            f"{phenotypes.path} has {len(candidates):,} columns that could be the trait "
            f"({examples(candidates, 20)}). Choose with --trait."
        )
    return set(candidates)


def _groupings(
    typed: Sequence[str], option: str, sources: Sequence[Source], taken: set[str]
) -> list[Grouping]:
    groupings = set()
    for entry in typed:
        pattern, bins = entry, 0
        parts = _WITH_BINS.fullmatch(entry)
        if parts and not any(entry in source.names for source in sources):
            pattern, bins = parts[1], int(parts[2])
            if bins < 2:
                raise UsageError(f"{option} {entry}: give at least 2 bins, as in {pattern}:3.")
        names = _expand([pattern], option, sources, taken)
        groupings |= {Grouping(option, name, bins) for name in names}
    return sorted(groupings)


def _expand(
    typed: Iterable[str], option: str, sources: Sequence[Source], taken: set[str]
) -> set[str]:
    """A glob passes over IDs, and over the columns that are `taken` for another purpose."""
    known = list(dict.fromkeys(name for source in sources for name in source.names))
    free = [name for source in sources for name in _value_names(source) if name not in taken]
    chosen = set()
    for entry in typed:
        pattern = tidy_text(entry)
        found = [pattern] if pattern in known else [n for n in free if fnmatchcase(n, pattern)]
        if not found:
            paths = " or ".join(source.path for source in sources)
            raise DataError(
                f"{option}: '{entry}' matches no column of values in {paths}."
                f"{did_you_mean(pattern, known)} The columns are {examples(known, 20)}."
            )
        chosen.update(found)
    return chosen


def _value_names(source: Source) -> list[str]:
    return [
        name
        for name in dict.fromkeys(source.names)
        if name not in source.id_names and name.upper() not in _PEDIGREE_NAMES
    ]
