"""`spa-test explain`."""

from typing import Any

import click

from spa_cli.cli import options
from spa_cli.cli.help import Command, option, section

_EXAMPLES = """\b
Give the options of the run, with one trait, mask and cut-off. Example:
  spa-test explain --vcf cohort.vcf.gz --regions genes.bed \\
    --pheno traits.tsv --trait disease --region BRCA1 --out BRCA1
"""

# fmt: off
_own_options = section(
    "Explaining",
    option("--region", metavar="NAME", required=True, help="The region, as the table names it."),
    option("--partner", metavar="NAME", help="A second region: adds their interaction and cells."),
    options.file_option("--out", "Gets .html, .variants.tsv, .pairs.tsv and .json, and "
                        ".levels.tsv with an environment.", "PREFIX", required=True),
    option("--refine", type=click.IntRange(min=0), default=3, metavar="N",
           help="The most variants whose leave-one-out p-value gets a tail estimate of its own, "
           "at some seconds each.  [default: 3]"),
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
def explain(
    region: str, partner: str | None, out: str, refine: int, list_people: bool, **typed: Any
) -> None:
    """Show which variants and pairs drive one region. Exploratory."""
    from spa_cli.explain.command import ExplainSettings, explain
    from spa_cli.logs import logging_to_stderr
    from spa_cli.options import settings_from

    settings = settings_from(options.given(typed))
    with logging_to_stderr(settings.run.quiet):
        explain(settings, ExplainSettings(region, out, refine, list_people, partner))


explain.params = [each for each in explain.params if each.name != "only"]  # --region stands for it
