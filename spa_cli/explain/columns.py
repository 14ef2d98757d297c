"""The tables that explain a region, as named columns."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spa_cli.arrays import Flags, Floats
from spa_cli.explain.subject import Subject
from spa_cli.results.schema import NA, as_text
from spa_cli.stats.carriers import Carriers, sum_by
from spa_cli.stats.explore.baseline import among, null_means, null_residuals
from spa_cli.stats.explore.binary_pairs import binary_evidence
from spa_cli.stats.explore.effect import burden_effect
from spa_cli.stats.explore.leave_one_out import Without
from spa_cli.stats.explore.pairs import A_ONLY, B_ONLY, BOTH, NEITHER, Evidence, variant_sums
from spa_cli.stats.explore.quantitative_pairs import quantitative_evidence
from spa_cli.stats.scores.partitions import i1
from spa_cli.stats.scores.registry import SCORES

Columns = dict[str, NDArray[Any]]  # NaN and empty text are absent values

_ROUNDING = 1e-9


def variant_columns(subject: Subject) -> Columns:
    carriers, trait = subject.carriers, subject.problem.trait
    sites = [variant.site for variant in subject.variants]
    flipped = [variant.frequencies[0].flipped for variant in subject.variants]
    totals, terms = _i1_terms(subject, carriers, "i1")
    sums = variant_sums(carriers, trait)
    by_status = {"cases": sums.astype(int), "controls": carriers.sizes - sums.astype(int)}
    return {
        "variant": _texts([site.name for site in sites]),
        "id": _texts(["" if site.id == "." else site.id for site in sites]),
        "labels": _texts([",".join(sorted(each.member.labels)) for each in subject.variants]),
        "flipped": np.where(flipped, "yes", "no"),
        "maf": carriers.maf,
        "mac": carriers.allele_counts.astype(int),
        "n_carriers": carriers.sizes,
        **{f"n_{name}": counts for name, counts in by_status.items() if subject.trait.binary},
        "carrier_mean": sums / carriers.sizes,
        "direction": np.select([totals > 0, totals < 0], ["higher", "lower"], "none"),
        "i1_share": _shares(terms),
    }


def leave_one_out_columns(found: Sequence[Without]) -> Columns:
    return {
        "p_without": np.array([each.p for each in found]),
        "method_without": _texts([each.method for each in found]),
    }


def pair_columns(subject: Subject) -> Columns:
    """Strongest evidence first, and then the pairs whose effects cannot be separated."""
    pairs, evidence = subject.pairs, _evidence(subject)
    a, b = _texts([variant.site.name for variant in subject.variants])[pairs.overlaps.variants]
    sizes, means = pairs.sizes.astype(int), pairs.means(subject.problem.trait)
    cells = {"a_only": A_ONLY, "b_only": B_ONLY, "both": BOTH}
    tested = ~np.isnan(evidence.p)
    p = np.maximum(evidence.p, np.finfo(float).tiny)
    columns = {
        "variant_a": a,
        "variant_b": b,
        **{f"n_{name}": sizes[cell] for name, cell in cells.items()},
        **{f"mean_{name}": means[cell] for name, cell in (cells | {"neither": NEITHER}).items()},
        "expected_both": evidence.expected,
        "departure": means[BOTH] - evidence.expected,
        "p": p,
        "p_adjusted": np.minimum(p * tested.sum(), 1),
        "together": pairs.together,
        "warning": np.where(pairs.linked, "travel_together", ""),
        "status": np.select(
            [tested, sizes.min(axis=0) > 0], ["ok", "uninformative"], "inseparable"
        ),
    }
    return reordered(columns, np.lexsort((-sizes[BOTH], p)))


def level_columns(subject: Subject) -> Columns:
    environment, problem = subject.trait.environment, subject.problem
    assert environment is not None
    members = [environment.codes == code for code in range(len(environment.levels))]
    carries, carriers = subject.alleles > 0, subject.carriers
    inside = (carriers.among(level[carriers.people]) for level in members)
    effects = [burden_effect(among(problem, level), subject.alleles[level]) for level in members]
    effect = effect_name(subject)

    def mean(chosen: Flags) -> float:
        return float(problem.trait[chosen].mean()) if chosen.any() else np.nan

    return {
        "level": _texts(environment.levels),
        "n_samples": np.bincount(environment.codes),
        "n_carriers": np.bincount(environment.codes[carries], minlength=len(members)),
        "carrier_mean": np.array([mean(level & carries) for level in members]),
        "noncarrier_mean": np.array([mean(level & ~carries) for level in members]),
        "gxe_share": _shares(np.array([_i1_terms(subject, own, "gxe")[1].sum() for own in inside])),
        effect: np.array([each.estimate for each in effects]),
        f"{effect}_low": np.array([each.low for each in effects]),
        f"{effect}_high": np.array([each.high for each in effects]),
        "status": _texts([each.status for each in effects]),
    }


def people_columns(subject: Subject) -> Columns:
    """A row for each variant of each carrier."""
    carriers = subject.carriers
    _, entries = carriers.entries_by_carrier()
    people = carriers.people[carriers.rows[entries]]
    names = _texts([variant.site.name for variant in subject.variants])
    return {
        "person": _texts(subject.plan.samples.ids)[subject.trait.people[people]],
        "variant": names[carriers.variants[entries]],
        "copies": carriers.copies[entries].astype(int),
        "n_variants": carriers.variants_carried[carriers.rows[entries]],
        "trait": subject.trait.values[people],
    }


def effect_name(subject: Subject) -> str:
    return "odds_ratio" if subject.trait.binary else "slope"


def reordered(columns: Columns, order: NDArray[Any] | slice) -> Columns:
    return {name: column[order] for name, column in columns.items()}


def tsv_lines(columns: Mapping[str, NDArray[Any]]) -> Iterator[str]:
    yield "\t".join(columns) + "\n"
    for row in zip(*(map(_field, column.tolist()) for column in columns.values()), strict=True):
        yield "\t".join(row) + "\n"


def _field(value: str | int | float) -> str:
    if isinstance(value, float):
        return NA if np.isnan(value) else f"{value + 0:.6g}"
    return as_text(value) or NA if isinstance(value, str) else str(value)


def _evidence(subject: Subject) -> Evidence:
    trait = subject.problem.trait
    if subject.trait.binary:
        return binary_evidence(subject.pairs, trait, null_means(subject.problem))
    bins = subject.model.shuffles[SCORES["i1"].scheme].groups
    residuals, spread = null_residuals(subject.problem, bins)
    return quantitative_evidence(subject.pairs, trait, residuals, spread, bins)


def _i1_terms(subject: Subject, carriers: Carriers, test: str) -> tuple[Floats, Floats]:
    """Each variant's sum of that test's residuals, and what it adds to I1."""
    shuffle = subject.model.shuffles[SCORES[test].scheme]
    form = i1(carriers, subject.model.design)
    entries = form.cells.coefficients * shuffle.values[carriers.people[form.cells.rows]]
    sums = sum_by(carriers.variants, entries, carriers.n_variants)
    sums[np.abs(sums) < _ROUNDING * np.sqrt(shuffle.mean_square)] = 0
    return sums, form.weights * sums**2


def _shares(terms: Floats) -> Floats:
    return terms / (terms.sum() or np.nan)


def _texts(names: Sequence[str]) -> NDArray[np.object_]:
    return np.array(names, object)
