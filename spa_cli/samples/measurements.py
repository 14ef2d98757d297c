"""Every column that a run uses, coded and put in the roster's order."""

import logging
from dataclasses import dataclass

import numpy as np

from spa_cli.arrays import Flags, Floats
from spa_cli.errors import DataError, examples
from spa_cli.genotypes.model import Roster
from spa_cli.samples.covariates import code_covariate, code_for_bins, code_grouping
from spa_cli.samples.matching import ABSENT, Ids
from spa_cli.samples.model import Factor
from spa_cli.samples.numbers import number_or_nan
from spa_cli.samples.roles import Grouping, Roles, assign_roles
from spa_cli.samples.sources import Records, RosterSource, Source, TableSource
from spa_cli.samples.table import Column, Table
from spa_cli.samples.traits import CodedTrait, code_trait, without_plink_zeros
from spa_cli.samples.values import Values, missing_codes, read_values
from spa_cli.settings import SampleSettings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Measurements:
    """A missing value is NaN, or the code ABSENT."""

    phenotypes: Records
    in_covariate_file: Flags | None
    traits: dict[str, CodedTrait]
    covariates: dict[str, Floats | Factor]
    strata: dict[Grouping, Floats | Factor]  # numbers are still to be cut into bins
    environment: dict[Grouping, Floats | Factor]
    path_of: dict[str, str]  # by column


def read_measurements(settings: SampleSettings, roster: Roster, genotyped: Ids) -> Measurements:
    main, extra = _open_sources(settings, roster, genotyped)
    roles = assign_roles(settings, main, extra)
    from_extra = _from_covariate_file(roles, main, extra)
    phenotypes = main.read(roles.traits + [n for n in roles.explanatory if n not in from_extra])
    holders = dict.fromkeys(phenotypes.columns, phenotypes)
    in_covariate_file = None
    if extra and from_extra:
        records = extra.read(from_extra)
        holders |= dict.fromkeys(from_extra, records)
        in_covariate_file = records.rows != ABSENT
    path_of = {name: records.ids.source for name, records in holders.items()}
    measured = Measurements(phenotypes, in_covariate_file, {}, {}, {}, {}, path_of)
    # Each column's text is let go as soon as it is coded.
    for name in roles.traits:
        measured.traits[name] = _trait(phenotypes.columns.pop(name), phenotypes, settings)
    for name in roles.explanatory:
        values = _explanatory_values(holders[name].columns.pop(name), settings)
        _add_explanatory(measured, values, holders[name], roles)
    return measured


def _open_sources(
    settings: SampleSettings, roster: Roster, genotyped: Ids
) -> tuple[Source, Source | None]:
    main: Source
    if settings.pheno is not None:
        main = TableSource(Table(settings.pheno, settings.id_column), settings.id_column, genotyped)
    elif roster.columns:
        main = RosterSource(genotyped, roster.columns)
    else:
        raise DataError(f"{roster.source} holds no phenotypes. Give a table of them with --pheno.")
    if settings.covar_file is None:
        return main, None
    if settings.covar_file == settings.pheno:
        return main, main
    table = Table(settings.covar_file, settings.id_column)
    # The two tables may name their IDs differently.
    applies = settings.pheno is None or settings.id_column in table.names
    return main, TableSource(table, settings.id_column if applies else None, genotyped)


def _from_covariate_file(roles: Roles, main: Source, extra: Source | None) -> list[str]:
    if extra is None or extra is main:
        return []
    names = [name for name in roles.explanatory if name in extra.names]
    if not names:
        log.warning("%s is not used: the options name none of its columns", extra.path)
    if in_both := [name for name in names if name in main.names]:
        log.info("Both tables have %s; using %s", examples(in_both), extra.path)
    return names


def _trait(column: Column, records: Records, settings: SampleSettings) -> CodedTrait:
    codes = missing_codes(settings.missing, column.name)
    by_plink_rules = settings.pheno is None and codes is None
    values = read_values(column, ["-9"] if by_plink_rules else codes)
    if by_plink_rules and settings.trait_type != "quantitative":
        values = without_plink_zeros(values)
    coded = code_trait(values, settings.trait_type, records.rows[records.rows != ABSENT])
    return CodedTrait(records.pick(column, coded.values, np.nan), coded.binary, coded.coding)


def _explanatory_values(column: Column, settings: SampleSettings) -> Values:
    """A plain --missing 0 is meant for a trait: here it would drop every non-smoker."""
    codes = missing_codes(settings.missing, column.name)
    if codes is None or f"{column.name}=0" in (settings.missing or ()):
        return read_values(column, codes)
    values = read_values(column, [code for code in codes if number_or_nan(code) != 0])
    if 0 in map(number_or_nan, codes) and np.any(values.numbers == 0):
        log.warning(
            "%s: --missing 0 applies to traits, so 0 in '%s' is a value. If it is missing there "
            "too, add %s=0.",
            column.path,
            column.name,
            column.name,
        )
    return values


def _add_explanatory(into: Measurements, values: Values, records: Records, roles: Roles) -> None:
    name = values.column.name
    categorical = name in roles.categorical
    if name in roles.covariates:
        into.covariates[name] = records.by_person(
            values.column, code_covariate(values, categorical)
        )
    for option, groupings, coded in (
        ("--strata", roles.strata, into.strata),
        ("--env", roles.environment, into.environment),
    ):
        for grouping in (grouping for grouping in groupings if grouping.name == name):
            coded[grouping] = records.by_person(
                values.column,
                code_for_bins(values, option)
                if grouping.bins
                else code_grouping(values, categorical, option),
            )
