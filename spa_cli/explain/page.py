"""The page of one region."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from spa_cli.errors import counted, itemised
from spa_cli.explain.columns import Columns, effect_name, reordered
from spa_cli.explain.findings import Findings
from spa_cli.explain.plots import region_plots
from spa_cli.report.figures import data_uri, styled
from spa_cli.report.formatting import (
    ABSENT,
    ALPHA,
    Column,
    Grid,
    Headline,
    name_of_test,
    number_text,
    p_phrase,
    p_text,
    render,
    share_text,
    whole_text,
)
from spa_cli.results.schema import original_name

_MOST_PAIRS = 2_000
_PAGE_SIZE = 10


def region_page(findings: Findings, record: Mapping[str, Any]) -> str:
    with styled():
        plots = {name: data_uri(figure) for name, figure in region_plots(findings).items()}
    return render(
        "region.html",
        record,
        subtitle=_subtitle(findings, record["row"]),
        headlines=_headlines(findings),
        summary=[*_about_variants(findings), _about_pairs(findings.pairs)],
        plots=plots,
        binary=findings.subject.trait.binary,
        test_has_p=not np.isnan(findings.variants["p_without"]).all(),
        variants=_variant_grid(findings.variants),
        pairs=_pair_grid(reordered(findings.pairs, slice(_MOST_PAIRS))),
        n_pairs=len(findings.pairs["p"]),
        levels=findings.levels and _level_grid(findings.levels, effect_name(findings.subject)),
        environment=" & ".join(findings.subject.settings.samples.env),
        n_drawn=max(map(len, findings.permuted.values()), default=0),
    )


def _subtitle(findings: Findings, row: Mapping[str, str]) -> str:
    subject = findings.subject
    adjusted = [*subject.trait.covariates, *subject.settings.samples.strata]
    parts = [
        subject.trait.name + " (inverse-normal, as are all means here)" * subject.transformed,
        "chrom" in row
        and f"{original_name(row['chrom'])}:{int(row['start']):,}–{int(row['end']):,}",
        f"MAF ≤ {row['max_maf']}",
        row["mask"] != "all" and f"mask {original_name(row['mask'])}",
        f"adjusted for {', '.join(adjusted)}" if adjusted else "unadjusted",
    ]
    return " · ".join(part for part in parts if part)


def _headlines(findings: Findings) -> list[Headline]:
    subject, burden, carriers = findings.subject, findings.burden, findings.subject.carriers
    label = f"Region's p-value, by {name_of_test(findings.test)}"
    if estimate := findings.result.estimates.get(findings.test):
        p = Headline(label, p_text(estimate.p, estimate.method), f"method: {estimate.method}")
    else:
        p = Headline(label, ABSENT, findings.result.absent[findings.test])
    interval = f"95% interval {number_text(burden.low)} to {number_text(burden.high)}"
    left_out = itemised(subject.left_out)
    cocarriers = counted(int(np.count_nonzero(carriers.variants_carried > 1)), "co-carrier")
    return [
        p,
        Headline(
            f"{'Odds ratio' if subject.trait.binary else 'Slope'} for each minor allele",
            number_text(burden.estimate),
            interval if burden.status == "ok" else f"not estimated: {burden.status}",
        ),
        Headline("Variants", f"{carriers.n_variants:,}", left_out and f"left out: {left_out}"),
        Headline(
            "Carriers",
            f"{len(carriers.people):,}",
            f"of {carriers.n_samples:,} people; {cocarriers}",
        ),
    ]


def _about_variants(findings: Findings) -> list[str]:
    variants = findings.variants
    p, methods = variants["p_without"], variants["method_without"]
    sentences = []
    if variants["i1_share"][0] > 0:
        share = variants["i1_share"][0]
        sentences.append(f"{variants['variant'][0]} has the largest share of I1, {share:.0%}.")
    resolved = np.flatnonzero(~np.isnan(p) & (methods != "floor"))
    if len(resolved):
        most = resolved[np.argmax(p[resolved])]
        sentences.append(
            f"The region is weakest without {variants['variant'][most]}, which leaves "
            f"{p_phrase(p[most], methods[most])}."
        )
    return sentences


def _about_pairs(pairs: Columns) -> str:
    tested = int(np.count_nonzero(pairs["status"] == "ok"))
    if not tested:
        return "No pair of variants can be tested for an interaction."
    among, p = f"{counted(tested, 'pair')} tested", p_text(pairs["p_adjusted"][0])
    if pairs["p_adjusted"][0] > ALPHA:
        most = counted(int(pairs["n_both"][:tested].max()), "co-carrier")
        return (
            f"No pair departs clearly from its variants' separate effects, among {among} with at "
            f"most {most} each."
        )
    return (
        f"Among {among}, {pairs['variant_a'][0]} with {pairs['variant_b'][0]} departs most from "
        f"its variants' separate effects (adjusted p = {p})."
    )


def _numbers(label: str, column: Any, text: Callable[..., str], hint: str = "") -> Column:
    return Column(label, list(map(text, column.tolist())), hint=hint)


def _words(label: str, column: Any) -> Column:
    return Column(label, column.tolist(), numeric=False)


def _variant_grid(variants: Columns) -> Grid:
    names = {"variant": "Variant", "id": "ID", "labels": "Labels"}
    counts = {"n_carriers": "Carriers", "n_cases": "Cases", "n_controls": "Controls"}
    without = list(map(p_text, variants["p_without"], variants["method_without"]))
    columns = [
        *(_words(label, variants[name]) for name, label in names.items() if any(variants[name])),
        _numbers("MAF", variants["maf"], p_text),
        *(
            _numbers(counts[name], variants[name], whole_text)
            for name in counts
            if name in variants
        ),
        _numbers("Carriers' mean", variants["carrier_mean"], number_text),
        _words("Direction", variants["direction"]),
        _numbers("Share of I1", variants["i1_share"], share_text),
        Column("p without it", without),
        _words("Method", variants["method_without"]),
    ]
    return Grid(columns, _PAGE_SIZE)


def _pair_grid(pairs: Columns) -> Grid:
    cells = {"a_only": "first only", "b_only": "second only", "both": "both"}
    notes = np.select(
        [pairs["warning"] != "", pairs["status"] != "ok"], ["travel together", pairs["status"]], ""
    )
    columns = [
        _words("First", pairs["variant_a"]),
        _words("Second", pairs["variant_b"]),
        *(_numbers(cells[cell].capitalize(), pairs[f"n_{cell}"], whole_text) for cell in cells),
        *(_numbers(f"Mean, {cells[cell]}", pairs[f"mean_{cell}"], number_text) for cell in cells),
        _numbers("Predicted", pairs["expected_both"], number_text, "From the separate effects"),
        _numbers("p", pairs["p"], p_text),
        _numbers("Adjusted p", pairs["p_adjusted"], p_text, "Times the number of pairs tested"),
        _words("Note", notes),
    ]
    return Grid(columns, _PAGE_SIZE)


def _level_grid(levels: Columns, effect: str) -> Grid:
    columns = [
        _words("Level", levels["level"]),
        _numbers("People", levels["n_samples"], whole_text),
        _numbers("Carriers", levels["n_carriers"], whole_text),
        _numbers("Carriers' mean", levels["carrier_mean"], number_text),
        _numbers("Others' mean", levels["noncarrier_mean"], number_text),
        _numbers("Share of gxe", levels["gxe_share"], share_text),
        _numbers(effect.replace("_", " ").capitalize(), levels[effect], number_text),
        _numbers("Low", levels[f"{effect}_low"], number_text),
        _numbers("High", levels[f"{effect}_high"], number_text),
        _words("Status", levels["status"]),
    ]
    return Grid(columns, _PAGE_SIZE)
