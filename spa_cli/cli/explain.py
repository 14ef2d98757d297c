"""`spa-test explain`."""

from dataclasses import fields
from typing import Any

import click

from spa_cli.cli import options
from spa_cli.cli.help import Command, option, section

_EXAMPLES = """\b
Examples:
  spa-test explain --from results.tsv --region BRCA1 --out BRCA1
  spa-test explain --vcf cohort.vcf.gz --regions genes.bed \\
    --pheno traits.tsv --trait disease --region BRCA1 --out BRCA1
"""

# fmt: off
_own_options = section(
    "Explaining",
    option("--from", "results", type=click.Path(readable=False), metavar="RESULTS.tsv",
           help="A run's table, whose .json gives the options. Takes the region's best row, "
           "unless --trait, --mask, a cut-off or --partner says otherwise."),
    option("--region", metavar="NAME", required=True, help="The region, as the table names it."),
    option("--partner", metavar="NAME", help="A second region: adds their interaction and cells."),
    options.file_option("--out", "Gets .html, .variants.tsv, .pairs.tsv and .json, and "
                        ".levels.tsv with an environment.", "PREFIX", required=True),
    option("--refine", type=click.IntRange(min=0), default=3, metavar="N",
           help="The most variants whose leave-one-out p-value may take a slow tail estimate, "
           "where the quick one fails. The others get an upper limit.  [default: 3]"),
    option("--list-people", is_flag=True,
           help="Also write PREFIX.people.tsv, with the carriers' IDs."),
    options.threads_option,
    options.quiet_option,
)
# fmt: on


@_own_options
@options.genotype_options
@options.people_options
@options.region_options
@options.test_options
@click.command(cls=Command, epilog=_EXAMPLES, no_args_is_help=True)
def explain(**typed: Any) -> None:
    """Show which variants and pairs drive one region. Exploratory."""
    from spa_cli.explain.command import ExplainSettings, explain
    from spa_cli.logs import logging_to_stderr

    own = ExplainSettings(**{each.name: typed.pop(each.name) for each in fields(ExplainSettings)})
    with logging_to_stderr(typed["quiet"]):
        explain(options.given(typed), own)


explain.params = [each for each in explain.params if each.name != "only"]  # --region stands for it
