"""Accounts for every variant of a region: in counts for the log, and line by line if asked."""

import math
from collections import Counter
from collections.abc import Mapping
from itertools import pairwise, product

from spa_cli.analysis.alleles import Frequency
from spa_cli.analysis.analysis import Analysis
from spa_cli.analysis.reports import Counts
from spa_cli.analysis.selection import USED, Candidate, LoadedRegion
from spa_cli.analysis.traits import TraitModel
from spa_cli.genome import chromosome_key
from spa_cli.results.schema import NA, as_text

VARIANT_COLUMNS = (
    "trait", "region", "mask", "max_maf", "variant", "id", "status", "maf", "mac", "flipped",
    "missing_rate", "missing_rate_cases", "missing_rate_controls", "labels",
)  # fmt: skip
_G_AT_ONE_IN_A_MILLION = 23.93


def count_variants(analysis: Analysis, loaded: LoadedRegion) -> Counts:
    absent = 0 if loaded.past_limit else len(_absent(loaded))
    counts = {}
    for place, trait in enumerate(analysis.traits):
        tally = Counter(f"variants {each.statuses[place]}" for each in loaded.candidates)
        tally["variants not_in_genotypes"] = absent
        tally["all: too_many_variants"] = int(loaded.past_limit)
        used = [each for each in loaded.candidates if each.statuses[place] == USED]
        tally["repeated names"] = sum(_are_twins(analysis, *pair) for pair in pairwise(used))
        if not trait.adjusted:
            tally["unadjusted on X"] = sum(chromosome_key(each.site.chrom) == "X" for each in used)
        if trait.cases is not None:
            for frequency in (each.frequencies[place] for each in used):
                if frequency.missing:
                    tally["missing calls"] += frequency.missing
                    tally["missing calls in cases"] += frequency.missing_cases
                    tally["unevenly missing"] += differs_by_status(
                        frequency.missing_cases, frequency.missing, trait.cases, trait.subset.size
                    )
        counts[trait.name] = dict(+tally)
    return counts


def left_out(counts: Mapping[str, int]) -> dict[str, int]:
    """Of one trait's counts, the variants that were not used, by reason."""
    return {
        name.removeprefix("variants "): count
        for name, count in sorted(counts.items())
        if name.startswith("variants ") and name != "variants used"
    }


def differs_by_status(missing_cases: int, missing: int, cases: int, calls: int) -> bool:
    """Whether a G-test of missingness against being a case gives p < 1e-6."""

    def entropy(*counts: int) -> float:
        return sum(count * math.log(count) for count in counts if count)

    missing_controls = missing - missing_cases
    cells = missing_cases, missing_controls, cases - missing_cases, calls - cases - missing_controls
    margins = entropy(missing, calls - missing) + entropy(cases, calls - cases)
    return 2 * (entropy(*cells) - margins + entropy(calls)) > _G_AT_ONE_IN_A_MILLION


def list_variants(analysis: Analysis, loaded: LoadedRegion) -> str:
    """A line for each variant in each of the region's rows of the table."""
    if loaded.past_limit:
        others = [(NA, "too_many_variants")]
    else:
        others = [(as_text(name), "not_in_genotypes") for name in sorted(_absent(loaded))]
    lines = []
    traits = sorted(enumerate(analysis.traits), key=lambda pair: pair[1].name)
    for (place, trait), mask, max_maf in product(traits, analysis.masks, analysis.filters.max_maf):
        row = [as_text(trait.name), as_text(loaded.region.name), as_text(mask.name), repr(max_maf)]
        for each in loaded.candidates:
            site, labels = each.site, ",".join(sorted(each.member.labels))
            names = as_text(site.name), NA if site.id == "." else as_text(site.id)
            numbers = _frequency_fields(each.frequencies[place], trait)
            status = each.status(place, mask, max_maf)
            lines.append([*row, *names, status, *numbers, as_text(labels) or NA])
        for name, status in others:
            lines.append([*row, NA, name, status] + [NA] * (len(VARIANT_COLUMNS) - len(row) - 3))
    return "".join("\t".join(line) + "\n" for line in lines)


def _are_twins(analysis: Analysis, one: Candidate, other: Candidate) -> bool:
    """Whether two records have one name and meet in some mask."""
    return one.site[:4] == other.site[:4] and any(
        mask.admits(one.member) and mask.admits(other.member) for mask in analysis.masks
    )


def _absent(loaded: LoadedRegion) -> list[str]:
    return list(loaded.region.absent([each.site for each in loaded.candidates]))


def _frequency_fields(frequency: Frequency, trait: TraitModel) -> list[str]:
    size = trait.subset.size
    fields = [
        f"{frequency.maf:.6g}" if frequency.missing < size else NA,
        str(frequency.mac),
        "yes" if frequency.flipped else "no",
        f"{frequency.missing / size:.6g}",
    ]
    if trait.cases is None:
        return [*fields, NA, NA]
    in_controls = (frequency.missing - frequency.missing_cases) / (size - trait.cases)
    return [*fields, f"{frequency.missing_cases / trait.cases:.6g}", f"{in_controls:.6g}"]
