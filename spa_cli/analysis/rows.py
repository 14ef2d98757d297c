"""The fields of one row of the table, as text. A field that is left out is NA."""

from collections.abc import Sequence

import numpy as np

from spa_cli.analysis.analysis import Analysis
from spa_cli.analysis.traits import TraitModel
from spa_cli.arrays import Floats
from spa_cli.genotypes.model import Cohort
from spa_cli.regions.model import Mask, Region
from spa_cli.results.schema import as_text, format_p
from spa_cli.stats.carriers import Carriers
from spa_cli.stats.permutation.tally import Result
from spa_cli.stats.scores.registry import MINIMA


def describe_region(
    analysis: Analysis, trait: TraitModel, region: Region, mask: Mask, max_maf: float
) -> dict[str, str]:
    fields = {
        "trait": as_text(trait.name),
        "region": as_text(region.name),
        "mask": as_text(mask.name),
        "max_maf": repr(max_maf),
        "n_samples": str(trait.subset.size),
    }
    spans = region.spans
    if spans and spans[0].chrom == spans[-1].chrom:
        fields["chrom"] = as_text(_printed_name(analysis.cohort, spans[0].chrom))
        fields["start"], fields["end"] = str(spans[0].start), str(spans[-1].end)
    return fields


def describe_carriers(carriers: Carriers | None, trait: Floats) -> dict[str, str]:
    counts = ("n_variants", "n_carriers", "n_cocarriers", "mac")
    if carriers is None:
        return dict.fromkeys(counts, "0") | {"noncarrier_mean": f"{trait.mean():.6g}"}
    n_carriers = len(carriers.people)
    cocarriers = np.count_nonzero(carriers.variants_carried > 1)
    numbers = carriers.n_variants, n_carriers, cocarriers, int(carriers.copies.sum())
    fields = dict(zip(counts, map(str, numbers), strict=True))
    of_carriers = trait[carriers.people].sum()
    fields["carrier_mean"] = f"{of_carriers / n_carriers:.6g}"
    if others := len(trait) - n_carriers:
        fields["noncarrier_mean"] = f"{(trait.sum() - of_carriers) / others:.6g}"
    return fields


def describe_result(tests: Sequence[str], result: Result) -> dict[str, str]:
    fields = {"permutations": str(result.permutations), "status": result.absent.get(tests[0], "ok")}
    for test in filter(result.estimates.__contains__, tests):
        score, estimate = result.scores[test], result.estimates[test]
        fields[f"p_{test}"] = format_p(estimate.p)
        fields[f"score_{test}"] = format_p(score) if test in MINIMA else f"{score:.10g}"
        fields[f"method_{test}"] = estimate.method
    if first := result.estimates.get(tests[0]):
        interval = map(format_p, (first.p, first.low, first.high))
        fields.update(zip(("p", "p_low", "p_high"), interval, strict=True))
    return fields


def untested(status: str) -> dict[str, str]:
    return {"permutations": "0", "status": status}


def _printed_name(cohort: Cohort, key: str) -> str:
    """A chromosome that the genotypes lack is spelled like those that they have."""
    if key in cohort.chromosomes:
        return cohort.chromosomes[key]
    prefixed = any(name.startswith("chr") for name in cohort.chromosomes.values())
    return f"chr{key}" if prefixed else key
