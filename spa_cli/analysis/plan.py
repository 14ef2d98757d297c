"""Reads and checks every input, and settles what is to be tested."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from spa_cli.analysis.analysis import Analysis
from spa_cli.analysis.traits import conditioned_on, model_trait, with_environment_variant
from spa_cli.genome import Span, chromosome_key
from spa_cli.genotypes import open_genotypes
from spa_cli.genotypes.model import Cohort, Request, Site, Variant
from spa_cli.regions import read_catalogue
from spa_cli.regions.matching import VariantNames
from spa_cli.regions.model import Region
from spa_cli.samples import load_samples
from spa_cli.samples.model import Samples, Trait
from spa_cli.settings import ModelSettings, Settings
from spa_cli.stats.scores.registry import SCORES, check_applies, scores_behind

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    analysis: Analysis
    regions: Sequence[Region]  # in genome order
    samples: Samples  # with the variants of --condition and --env-variant worked in
    genotype_paths: Sequence[str]
    region_paths: Sequence[str]

    @property
    def paths(self) -> list[str]:
        """Every input."""
        return list(dict.fromkeys([*self.genotype_paths, *self.samples.paths, *self.region_paths]))

    def describe_traits(self) -> dict[str, dict[str, Any]]:
        return {
            trait.name: {
                "type": "binary" if trait.binary else "quantitative",
                "people": len(trait.people),
                "cases": model.cases,
                "dropped": dict(trait.dropped),
            }
            for trait, model in zip(self.samples.traits, self.analysis.traits, strict=True)
        }


@contextmanager
def planned(settings: Settings, threads: int, only_option: str = "--only") -> Iterator[Plan]:
    """The small files come first, so that their faults show before a long pass over a VCF."""
    model = settings.model
    genotypes = open_genotypes(settings.genotypes)
    samples = load_samples(settings.samples, genotypes.roster)
    for trait in samples.traits:
        check_applies(model.tests, trait.name, trait.binary)
    catalogue = read_catalogue(settings.regions, genotypes.info_descriptions, only_option)
    _remark_on_tests(settings)

    named = VariantNames([*model.condition, *filter(None, [model.env_variant])])
    request = Request(
        people=samples.sample_indices,
        wanted=(lambda site: catalogue.wants(site) or named.wants(site))
        if model.condition or model.env_variant
        else catalogue.wants,
        info_keys=catalogue.info_keys,
        threads=threads,
    )
    with closing(genotypes.load(request)) as cohort:
        regions, masks = catalogue.locate(cohort)
        samples, set_aside = _with_named_variants(samples, cohort, model)
        analysis = Analysis(
            cohort=cohort,
            traits=[model_trait(trait, len(samples.ids), model) for trait in samples.traits],
            masks=masks,
            tests=model.tests,
            filters=settings.filters,
            permutation=settings.permutation,
            weights=settings.regions.weights,
            set_aside=set_aside,
            lists_variants=settings.run.variants_out is not None,
        )
        yield Plan(analysis, regions, samples, genotypes.paths, catalogue.paths)


def _with_named_variants(
    samples: Samples, cohort: Cohort, model: ModelSettings
) -> tuple[Samples, frozenset[str]]:
    """Also gives the names of those variants, which leave every region."""
    conditions = _fetch(cohort, model.condition, "--condition")
    environments = _fetch(cohort, list(filter(None, [model.env_variant])), "--env-variant")

    def extended(trait: Trait) -> Trait:
        for variant in environments:
            trait = with_environment_variant(trait, variant, len(samples.ids))
        return conditioned_on(trait, conditions, len(samples.ids))

    names = frozenset(variant.site.name for variant in conditions + environments)
    return replace(samples, traits=[extended(trait) for trait in samples.traits]), names


def _fetch(cohort: Cohort, names: Sequence[str], option: str) -> list[Variant]:
    def variant_at(site: Site) -> Variant:
        span = Span(chromosome_key(site.chrom), site.pos, site.pos)
        (variant, *_) = cohort.variants([span], lambda other: other[:5] == site[:5])
        return variant

    sites = VariantNames(names).one_each(cohort, option).values() if names else ()
    return [variant_at(site) for site in sites]


def _remark_on_tests(settings: Settings) -> None:
    scores = scores_behind(settings.model.tests)
    unweighted = [name for name in scores if not SCORES[name].weighted]
    if settings.regions.weights and unweighted:
        tell = log.warning if unweighted == scores else log.info
        tell(f"--weights does not reach {', '.join(unweighted)}.")
    if "gxe_global" in scores:
        log.warning(
            "gxe_global responds to the environment's own effect, and is then small for every "
            "region. gxe does not."
        )
    if settings.has_environment and not any(SCORES[name].needs_environment for name in scores):
        log.warning("None of the tests uses the environment. Add gxe to --tests.")
