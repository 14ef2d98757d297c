"""The two public functions. Their imports wait for a call, so the command starts quickly."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from spa_cli.errors import UsageError, did_you_mean

if TYPE_CHECKING:
    import pandas as pd

_ARRAY_OPTIONS = (
    "tests", "trait_type", "inverse_normal", "max_maf", "max_missing", "min_variants",
    "permutations", "max_permutations", "seed", "threads",
)  # fmt: skip
_FILE_COLUMNS = ["rank", "trait", "region", "mask", "chrom", "start", "end", "q"]


def scan(**options: Any) -> pd.DataFrame:
    """Run `spa-test run` and return its table.

    Each option is a keyword, with `_` for `-`. A list may be a sequence or text with commas.
    Files are written only where `out` or `variants_out` names them.

    Raises:
        SpaError: an option or an input cannot be used. The message says how to mend it.
    """
    from spa_cli.execution.run import run
    from spa_cli.logs import logging_to_stderr
    from spa_cli.options import settings_from

    settings = settings_from(options)
    with logging_to_stderr(settings.run.quiet):
        return run(settings).to_frame()


def associate(
    genotypes: Any,
    trait: Any,
    *,
    covariates: Any = None,
    strata: Any = None,
    env: Any = None,
    weights: Any = None,
    **options: Any,
) -> pd.Series:
    """Test one region held in arrays, and return its row of the table.

    Args:
        genotypes: people × variants counts of ALT: 0, 1, 2, or NaN for a missing call.
        trait: a number for each person. 0/1, 1/2 and False/True are binary.
        covariates: a column or several. Those that are not numeric are categories.
        strata: a column of categories, or several to cross.
        env: the environment, given like `strata`.
        weights: "beta", "mb", or a number for each variant.
        options: `tests`, `trait_type`, `inverse_normal`, `max_maf`, `max_missing`,
            `min_variants`, `permutations`, `max_permutations`, `seed` and `threads`, with the
            meanings and defaults that they have in `scan`.

    People are matched by position, and those who lack a value are dropped.

    Raises:
        SpaError: an option or an array cannot be used.
    """
    from spa_cli.analysis.single import analyse_arrays
    from spa_cli.logs import logging_to_stderr
    from spa_cli.options import settings_from

    for name in options.keys() - _ARRAY_OPTIONS:
        raise UsageError(f"There is no option '{name}'.{did_you_mean(name, _ARRAY_OPTIONS)}")
    settings = settings_from({**options, "env": None if env is None else "env"})
    if len(settings.filters.max_maf) > 1:
        raise UsageError("associate takes one max_maf. Call it once for each cut-off.")
    people = {"trait": trait, "covariates": covariates, "strata": strata, "env": env}
    with logging_to_stderr(quiet=True):
        table = analyse_arrays(genotypes, people, weights, settings)
    return table.to_frame().drop(columns=_FILE_COLUMNS).iloc[0].rename(None)
