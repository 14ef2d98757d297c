"""Converts between single variants and blocks, for code that is not columnar yet."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
from numpy.dtypes import StringDType

from spa_cli.genome import Span
from spa_cli.genotypes.block import CallMatrix, Sites, VariantBlock, Wanted
from spa_cli.genotypes.model import Calls, Cohort, ReadRequest, Site, SiteFilter, Variant


def as_columns(sites: Sequence[Site]) -> Sites:
    def texts(name: str) -> np.ndarray:
        return np.array([getattr(site, name) for site in sites], StringDType())

    class Info(dict):
        def __missing__(self, key: str) -> np.ndarray:
            return np.array([(site.info or {}).get(key, ".") for site in sites], StringDType())

    keys = {key for site in sites for key in site.info or ()}
    return Sites(
        texts("chrom"),
        np.array([site.pos for site in sites], np.int64),
        *(texts("ref"), texts("alt"), texts("id")),
        np.array([site.passed for site in sites], np.bool_),
        np.array([",".join(site.alts) for site in sites], StringDType()),
        Info({key: Info()[key] for key in keys}),
    )


def one_by_one(sites: Sites) -> Iterator[Site]:
    for i in range(len(sites)):
        info = {key: each[i] for key, each in sites.info.items() if each[i] != "."}
        alts = tuple(sites.alts[i].split(",")) if sites.alts[i] else ()
        head = sites.chrom[i], int(sites.pos[i]), sites.ref[i], sites.alt[i], sites.id[i]
        yield Site(*head, bool(sites.passed[i]), info, alts)


def site_blocks(sites: Iterator[Site]) -> Iterator[Sites]:
    while some := list(islice(sites, 8192)):
        yield as_columns(some)


def variant_blocks(variants: Iterator[Variant], wanted: Wanted) -> Iterator[VariantBlock]:
    while some := list(islice(variants, 1024)):
        sites, calls = zip(*some, strict=True)
        matrix = CallMatrix(
            np.array([each.baseline for each in calls], np.uint8),
            np.append(0, np.cumsum([len(each.people) for each in calls])),
            np.concatenate([each.people for each in calls]),
            np.concatenate([each.codes for each in calls]),
        )
        columns = as_columns(sites)
        yield VariantBlock(columns, matrix).take(wanted(columns))


def by_site(request: ReadRequest) -> ReadRequest:
    if (wanted := request.wanted_sites) is None:
        return request
    return replace(request, wanted=lambda site: bool(wanted(as_columns([site]))[0]))


def by_block(wanted: SiteFilter) -> Wanted:
    return lambda sites: np.array([wanted(site) for site in one_by_one(sites)], np.bool_)


def sites(cohort: Cohort, spans: Sequence[Span] | None) -> Iterator[Site]:
    return (site for some in cohort.read_sites(spans) for site in one_by_one(some))


def variants(cohort: Cohort, spans: Sequence[Span], wanted: SiteFilter) -> Iterator[Variant]:
    for some, calls in cohort.read_blocks(spans, by_block(wanted)):
        for at, site in enumerate(one_by_one(some)):
            own = slice(calls.starts[at], calls.starts[at + 1])
            people, codes = calls.people[own].copy(), calls.codes[own].copy()
            yield Variant(site, Calls(int(calls.baselines[at]), people, codes))
