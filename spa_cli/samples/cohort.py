"""Who is analysed for each trait, and in what order."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from spa_cli.arrays import Flags, Floats, Ints
from spa_cli.errors import DataError, counted
from spa_cli.genotypes.model import Roster
from spa_cli.samples.factors import cross, quantile_bins, take
from spa_cli.samples.id_lists import listed_people
from spa_cli.samples.matching import ABSENT, Ids
from spa_cli.samples.measurements import Measurements, read_measurements
from spa_cli.samples.model import Factor, Samples, Trait
from spa_cli.samples.numbers import number_text
from spa_cli.samples.roles import Grouping
from spa_cli.samples.sources import Records
from spa_cli.settings import SampleSettings

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Covariates(Mapping[str, Floats | Factor]):
    """Cut to a trait's people on demand, so that many traits share one copy of each column."""

    columns: Mapping[str, Floats | Factor]
    roster_places: Ints

    def __getitem__(self, name: str) -> Floats | Factor:
        column = self.columns[name]
        if isinstance(column, Factor):
            return take(column, self.roster_places)
        return column[self.roster_places]

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)


def load_samples(settings: SampleSettings, roster: Roster) -> Samples:
    """Read the tables and lists, match them to the genotyped people, and code every column."""
    genotyped = Ids.of(roster.source, roster.iids, roster.fids)
    measured = read_measurements(settings, roster, genotyped)
    unlisted = _unlisted(settings, genotyped, measured.phenotypes)
    incomplete = _incomplete(measured)
    selections = {
        name: _select({**unlisted, "missing the trait": np.isnan(trait.values), **incomplete})
        for name, trait in measured.traits.items()
    }
    in_any = np.logical_or.reduce([analysed for analysed, _ in selections.values()])
    places, ids = _in_id_order(np.flatnonzero(in_any), measured.phenotypes)
    _log_covariates(measured.covariates)
    traits = [
        _trait(name, measured, places, np.flatnonzero(analysed[places]), dropped)
        for name, (analysed, dropped) in selections.items()
    ]
    counts = {
        "genotyped": len(roster.iids),
        "in_table": measured.phenotypes.people,
        "matched": int(np.count_nonzero(measured.phenotypes.rows != ABSENT)),
        "analysed": len(places),
    }
    paths = (settings.pheno, settings.covar_file, settings.keep, settings.remove)
    return Samples(places, ids, traits, counts, list(dict.fromkeys(filter(None, paths))))


def _unlisted(settings: SampleSettings, genotyped: Ids, phenotypes: Records) -> dict[str, Flags]:
    reasons = {}
    if settings.keep is not None:
        reasons["not in --keep"] = ~listed_people(settings.keep, genotyped, required=True)
    if settings.remove is not None:
        reasons["in --remove"] = listed_people(settings.remove, genotyped, required=False)
    reasons["not in the phenotype table"] = phenotypes.rows == ABSENT
    return reasons


def _incomplete(measured: Measurements) -> dict[str, Flags]:
    reasons = {}
    if measured.in_covariate_file is not None:
        reasons["not in the covariate file"] = ~measured.in_covariate_file
    grouped = measured.strata | measured.environment
    columns = measured.covariates | {grouping.name: coded for grouping, coded in grouped.items()}
    for name, coded in columns.items():
        missing = coded.codes == ABSENT if isinstance(coded, Factor) else np.isnan(coded)
        reasons[f"missing '{name}'"] = missing
    return reasons


def _select(reasons: Mapping[str, Flags]) -> tuple[Flags, dict[str, int]]:
    """Who is left, and how many each reason drops. A person counts under their first reason."""
    left = np.ones_like(next(iter(reasons.values())))
    dropped = {}
    for reason, applies in reasons.items():
        if count := int(np.count_nonzero(left & applies)):
            dropped[reason] = count
            left &= ~applies
    return left, dropped


def _in_id_order(places: Ints, phenotypes: Records) -> tuple[Ints, list[str]]:
    """The table's IDs order the cohort, since genotype formats spell a person differently."""
    rows = phenotypes.rows[places].tolist()
    iids = [phenotypes.ids.iids[row] for row in rows]
    keys = ids = iids
    if phenotypes.ids.fids and phenotypes.ids.needs_fid:
        fids = [phenotypes.ids.fids[row] for row in rows]
        keys = [f"{iid}\0{fid}" for iid, fid in zip(iids, fids, strict=True)]
        ids = [f"{fid}_{iid}" for iid, fid in zip(iids, fids, strict=True)]
    order = sorted(range(len(keys)), key=keys.__getitem__)
    return places[order], [ids[place] for place in order]


def _trait(
    name: str, measured: Measurements, cohort: Ints, people: Ints, dropped: dict[str, int]
) -> Trait:
    coded, places = measured.traits[name], cohort[people]
    values = coded.values[places]
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items())
    left_out = f"; dropped {reasons}" if dropped else ""
    _require_variation(
        f"{measured.path_of[name]}: the trait '{name}'", values, coded.binary, left_out
    )
    strata = _groups(measured.strata, places, name)
    environment = _groups(measured.environment, places, name)
    for grouping, factor in environment.items():
        if len(factor.levels) < 2:
            raise DataError(
                f"{measured.path_of[grouping.name]}: the environment '{grouping.name}' has one "
                f"level ({factor.levels[0]}) among the people analysed for '{name}'. "
                "Give --env a column that varies."
            )
    trait = Trait(
        name=name,
        binary=coded.binary,
        people=people,
        values=values,
        covariates=_Covariates(measured.covariates, places),
        strata=cross(list(strata.values())) if strata else None,
        environment=cross(list(environment.values())) if environment else None,
        dropped=dropped,
    )
    log.info("%s: %s; %s%s", name, coded.coding, _summary(trait), left_out)
    return trait


def _require_variation(subject: str, values: Floats, binary: bool, left_out: str) -> None:
    if not values.size:
        raise DataError(
            f"{subject} leaves nobody to analyse{left_out}. Check those columns and lists, or "
            "name another trait with --pheno and --trait."
        )
    if values.min() == values.max():
        value = ("a control", "a case")[int(values[0])] if binary else number_text(values[0])
        raise DataError(
            f"{subject} is constant: each of the {counted(len(values), 'person', 'people')} "
            f"analysed is {value}{left_out}. Check its coding and --missing, or choose another."
        )


def _groups(
    columns: Mapping[Grouping, Floats | Factor], places: Ints, trait: str
) -> dict[Grouping, Factor]:
    factors = {}
    for grouping, coded in columns.items():
        if isinstance(coded, Factor):
            factors[grouping] = take(coded, places)
            continue
        factors[grouping] = quantile_bins(coded[places], grouping.bins)
        if 1 < (made := len(factors[grouping].levels)) < grouping.bins:
            log.warning("%s: equal values leave '%s' in only %d bins", trait, grouping.name, made)
    return factors


def _summary(trait: Trait) -> str:
    total, cases = len(trait.values), int(np.count_nonzero(trait.values))
    if trait.binary:
        parts = [f"{counted(cases, 'case')} and {counted(total - cases, 'control')}"]
    else:
        parts = [f"{total:,} people, from {trait.values.min():.4g} to {trait.values.max():.4g}"]
    if trait.strata:
        parts.append(counted(len(trait.strata.levels), "stratum", "strata"))
    if trait.environment:
        parts.append(counted(len(trait.environment.levels), "environment level"))
    return "; ".join(parts)


def _log_covariates(covariates: Mapping[str, Floats | Factor]) -> None:
    described = [
        f"{name} ({counted(len(coded.levels), 'category', 'categories')})"
        if isinstance(coded, Factor)
        else name
        for name, coded in covariates.items()
    ]
    if described:
        log.info("Covariates: %s", ", ".join(described))
