"""What makes two runs the same run, so that their regions may stand in one table.

Two runs are the same if they have the same options and inputs, and if no release between them
corrected how such inputs are read or tested.
"""

import hashlib
import json
import re
from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from spa_cli.analysis.plan import Plan
from spa_cli.analysis.variant_qc import needs_calls
from spa_cli.genome import Span
from spa_cli.genotypes.block import Sites, every_site
from spa_cli.genotypes.model import HALF_ALT, HALF_OTHER
from spa_cli.results.provenance import describe_input, is_piped
from spa_cli.results.schema import Schema
from spa_cli.samples.model import Factor
from spa_cli.settings import FILE_OPTIONS, Settings

_CONTENT_KEYS = ("bytes", "sha256", "sampled_sha256", "parsed_sha256")
_REGIONS_SAMPLED, _BASES_SAMPLED = 4, 100_000


class Correction(NamedTuple):
    """A change in what some runs' results mean. It comes with a new format version."""

    since: int  # the first format that has it
    what: str  # ends "spa-test corrected ..."
    touches: Callable[[Mapping[str, Any]], bool]  # from a run's record: whether it may matter


def _has_column_patterns(record: Mapping[str, Any]) -> bool:
    """PC[1-10] was a glob that fits PC1 alone, and a glob in --missing reached no column."""
    settings = record["settings"]
    options = ("trait", "covariates", "categorical", "strata", "env")
    entries = [entry for option in options for entry in settings[option]]
    return any(re.search(r"\[(\d\d+-\d+|\d-\d\d+)\]", entry) for entry in entries) or any(
        re.search(r"[*?[].*=", entry) for entry in settings["missing"] or ()
    )


def _has_genes_or_labels(record: Mapping[str, Any]) -> bool:
    """Genes from INFO, GTF or GFF3; or masks on the labels of a file."""
    settings = record["settings"]
    is_gff = re.search("gtf|gff", f"{settings['regions_format']} {settings['regions']}", re.I)
    has_masks = settings["mask_file"] or set(settings["mask"]) - {"all"}
    return bool(settings["regions_from_info"] or is_gff or has_masks)


def _has_curves(record: Mapping[str, Any]) -> bool:
    """Format 1 has no mark of a curve but its warning."""
    warned = any("still follows '" in text for text in record.get("warnings", ()))
    return warned or any("curved" in trait for trait in record["traits"].values())


CORRECTIONS: tuple[Correction, ...] = (
    Correction(2, "which columns a range or a glob names", _has_column_patterns),
    Correction(2, "which variants a gene or a mask holds", _has_genes_or_labels),
    Correction(2, "the null model of a trait that curves with a covariate", _has_curves),
)


def describe_run(settings: Settings, plan: Plan) -> dict[str, Any]:
    corrected = list(plan.corrected)
    if settings.genotypes.vcf and _has_half_calls_on_x(plan):
        corrected.append("half calls on X")
    return {
        "settings": settings.describe(),
        "inputs": [describe_input(path) | _describe_pipe(plan, path) for path in plan.paths],
        "people": dict(plan.samples.counts),
        "traits": plan.describe_traits(),
        "regions": len(plan.regions),
        **({"pairs": len(plan.pairs)} if plan.pairs else {}),
        **({"corrected": corrected} if corrected else {}),
    }


def _has_half_calls_on_x(plan: Plan) -> bool:
    """Any that are one copy, which format 1 read as haploid. A file that has them has many."""
    on_x = [region for region in plan.regions if region.spans and region.spans[0].chrom == "X"]
    for region in on_x[:: len(on_x) // _REGIONS_SAMPLED + 1]:
        start = region.spans[0].start
        front = [Span("X", start, start + _BASES_SAMPLED)]
        for _, calls in plan.analysis.cohort.read_blocks(front, region.holds, lambda s: s.pos < 0):
            if np.isin(calls.codes, (HALF_OTHER, HALF_ALT)).any():
                return True
    return False


def difference(one: Mapping[str, Any], other: Mapping[str, Any]) -> str | None:
    """The first thing that sets two runs' records apart, for a message."""
    ours, theirs = _comparable_settings(one), _comparable_settings(other)
    for name in ours | theirs:
        if ours.get(name) != theirs.get(name):
            values = (json.dumps(record["settings"].get(name)) for record in (one, other))
            return f"--{name.replace('_', '-')} differs ({' against '.join(values)})"
    if len(one["inputs"]) != len(other["inputs"]):
        return "the number of input files differs"
    for mine, yours in zip(one["inputs"], other["inputs"], strict=True):
        if any(mine.get(key) != yours.get(key) for key in _CONTENT_KEYS):
            return f"the content of {mine['path']} differs"
    if corrected := {*one.get("corrected", ())} ^ {*other.get("corrected", ())}:
        return f"spa-test has corrected how it reads {' and '.join(sorted(corrected))}"
    for name, trait in one["traits"].items():
        if any(trait[key] != other["traits"].get(name, {}).get(key) for key in ("type", "people")):
            return f"the trait '{name}' was read differently"
    return None


def corrections(record: Mapping[str, Any], version: int) -> str:
    """What may differ if the record's run is done again in a later format; empty if nothing."""
    since = (each for each in CORRECTIONS if record["format_version"] < each.since <= version)
    return " and ".join(each.what for each in since if each.touches(record))


def doubts(one: Mapping[str, Any], other: Mapping[str, Any]) -> Iterator[str]:
    """What the user should know of two runs that have no `difference`."""
    if one["version"] != other["version"]:
        yield f"Results of spa-test {one['version']} and {other['version']} are being joined."
    ours, theirs = (Schema.of(r["settings"], r["format_version"]).names for r in (one, other))
    if newer := sorted({*ours} ^ {*theirs}):
        yield f"Regions of the earlier format have NA in {', '.join(newer)}. Redo them for those."
    for mine, yours in zip(one["inputs"], other["inputs"], strict=True):
        if mine.get("modified") != yours.get("modified"):
            yield (
                f"{mine['path']} was copied or changed between the runs. It is too large to "
                "compare whole, and its size and samples agree. If it was changed, start afresh."
            )


def _comparable_settings(record: Mapping[str, Any]) -> dict[str, Any]:
    """An option that is newer than the record has its default.

    A job may copy its inputs to the node first, so files are compared by content and not by name.
    """
    settings = json.loads(json.dumps(Settings().describe() | record["settings"]))
    inputs = {each["path"] for each in record["inputs"]}
    for name, value in settings.items():
        if isinstance(value, list):  # format 1 dropped repeated items
            settings[name] = list(dict.fromkeys(value))
    if settings["weights"] in inputs:
        settings["weights"] = True
    return {
        name: bool(value) if name in FILE_OPTIONS else value for name, value in settings.items()
    }


def _describe_pipe(plan: Plan, path: str) -> dict[str, str]:
    """A pipe cannot be read again, so what was made of it is hashed instead.

    Stored journals and shards hold these hashes, so what goes into them must not change.
    """
    if not is_piped(path):
        return {}
    digest = hashlib.sha256()
    if path in plan.genotype_paths:
        parts = _genotype_parts(plan)
    else:
        parts = _region_parts(plan) if path in plan.region_paths else _sample_parts(plan)
    for part in parts:
        digest.update(part.tobytes() if hasattr(part, "tobytes") else repr(part).encode())
    return {"parsed_sha256": digest.hexdigest()}


def _genotype_parts(plan: Plan) -> Iterator[Any]:
    yield from _sample_parts(plan)  # they hold the calls of --condition and --env-variant
    yield from _region_parts(plan)
    for region in plan.regions:
        needed = needs_calls(plan.analysis, region)
        for sites, calls in plan.analysis.cohort.read_blocks(region.spans, every_site, needed):
            described = _rows(sites, "chrom", "pos", "ref", "alt", "id", "passed")
            entries = zip(calls.baselines.tolist(), pairwise(calls.starts.tolist()), strict=True)
            for site, (baseline, (start, end)) in zip(described, entries, strict=True):
                yield from (site, baseline, calls.people[start:end], calls.codes[start:end])


def _rows(sites: Sites, *columns: str) -> Iterator[tuple[Any, ...]]:
    return zip(*(getattr(sites, name).tolist() for name in columns), strict=True)


def _region_parts(plan: Plan) -> Iterator[Any]:
    masks = plan.analysis.masks
    if plan.pairs:
        yield plan.pairs.by_region
    yield [(mask.name, mask.labels and sorted(mask.labels)) for mask in masks]
    has_rules = any(mask.rule for mask in masks)
    annotated = plan.analysis.weights or has_rules or any(mask.labels for mask in masks)
    for region in plan.regions:
        yield region.name, list(region.spans)
        for sites in (
            plan.analysis.cohort.read_sites(region.spans) if annotated or region.filters else ()
        ):
            members = sites.take(region.holds(sites))
            in_mask, labels, weights, excluded = region.annotate(members, masks)
            if has_rules or region.filters:
                yield from (in_mask, excluded)
            names = _rows(members, "chrom", "pos", "ref", "alt")
            for name, text, weight in zip(names, labels, weights.tolist(), strict=True):
                yield name, text.split(",") if text else [], None if np.isnan(weight) else weight


def _sample_parts(plan: Plan) -> Iterator[Any]:
    yield list(plan.samples.ids)
    for kinship in filter(None, (trait.null.kinship for trait in plan.analysis.traits)):
        yield from (kinship.starts, kinship.relatives, kinship.relatedness)
    for trait in plan.samples.traits:
        yield from (trait.name, trait.people, trait.values, list(trait.covariates))
        for column in *trait.covariates.values(), trait.strata, trait.environment:
            yield column.codes if isinstance(column, Factor) else column
        if trait.environment_numbers is not None:
            yield trait.environment_numbers
