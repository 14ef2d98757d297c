"""Turns options, from the command line or from Python, into checked settings."""

import os
import types
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from numbers import Integral, Real
from typing import Any, get_args, get_origin

from spa_cli.errors import UsageError, did_you_mean
from spa_cli.regions.formats import FEATURES, FORMAT_NAMES
from spa_cli.settings import TRAIT_TYPES, FilterSettings, PermutationSettings, Settings
from spa_cli.stats.scores.registry import MINIMA, SCORES, scores_behind

MAX_PERMUTATIONS = 100_000_000  # a minimum keeps 8 bytes for each part and permutation
_NOT_SPLIT_AT_COMMAS = {"vcf", "bfile", "pfile", "mask"}
_CHOICES = {"trait_type": TRAIT_TYPES, "feature": FEATURES, "regions_format": FORMAT_NAMES}
_GROUPS: dict[str, Any] = {group.name: group.type for group in fields(Settings)}


def settings_from(options: Mapping[str, Any]) -> Settings:
    """A list may be a sequence, one item, or text with commas. None leaves the default."""
    known = {option.name for kind in _GROUPS.values() for option in fields(kind)}
    for name in options.keys() - known:
        raise UsageError(f"There is no option '{name}'.{did_you_mean(name, known)}")
    settings = Settings(**{name: group_from(kind, options) for name, kind in _GROUPS.items()})
    check_filters(settings.filters)
    check_permutations(settings.permutation)
    if settings.run.threads is not None:
        require(settings.run.threads >= 1, "threads", "at least 1")
    for name, choices in _CHOICES.items():
        require(options.get(name) in (None, *choices), name, f"one of {', '.join(choices)}")
    require(settings.regions.flank >= 0, "flank", "0 or more")
    tests = choose_tests(settings.model.tests, settings.has_environment)
    return replace(
        settings,
        filters=replace(settings.filters, max_maf=tuple(sorted(settings.filters.max_maf))),
        model=replace(settings.model, tests=tests),
    )


def group_from(kind: Any, options: Mapping[str, Any]) -> Any:
    """One of the settings' dataclasses, from those options that are its fields."""
    return kind(
        **{
            option.name: _convert(option.name, option.type, options[option.name])
            for option in fields(kind)
            if options.get(option.name) is not None
        }
    )


def choose_tests(asked: Sequence[str], has_environment: bool) -> tuple[str, ...]:
    if not asked:
        return ("pstar", "i1", "i2", "gxe") if has_environment else ("pstar", "i1", "i2")
    known = [*MINIMA, *SCORES]
    tests = tuple(dict.fromkeys(test.lower() for test in asked))
    for test in tests:
        if test not in known:
            raise UsageError(
                f"--tests: there is no test '{test}'.{did_you_mean(test, known)} "
                f"The tests are {', '.join(known)}."
            )
    for name in scores_behind(tests):
        if SCORES[name].needs_environment and not has_environment:
            raise UsageError(f"The test {name} needs an environment. Give --env or --env-variant.")
    return tests


def check_filters(filters: FilterSettings) -> None:
    in_range = [0 < cutoff <= 0.5 for cutoff in filters.max_maf]
    require(bool(in_range) and all(in_range), "max_maf", "above 0 and at most 0.5")
    require(0 <= filters.max_missing <= 1, "max_missing", "from 0 to 1")
    require(filters.min_variants >= 1, "min_variants", "at least 1")


def check_permutations(settings: PermutationSettings) -> None:
    for name in "permutations", "max_permutations":
        if (count := getattr(settings, name)) is not None:
            require(1 <= count <= MAX_PERMUTATIONS, name, f"from 1 to {MAX_PERMUTATIONS:,}")
    if settings.permutations and settings.max_permutations != PermutationSettings.max_permutations:
        raise UsageError("Give --permutations or --max-permutations, not both.")
    check_seed(settings.seed)


def check_seed(seed: int) -> None:
    require(0 <= seed < 2**63, "seed", "0 or more, and below 2^63")


def require(holds: bool, name: str, rule: str) -> None:
    if not holds:
        raise UsageError(f"{_flag(name)} must be {rule}.")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _convert(name: str, kind: Any, value: Any) -> Any:
    if get_origin(kind) is types.UnionType:
        kind = get_args(kind)[0]
    if get_origin(kind) is not tuple:
        return _convert_one(name, kind, value)
    items = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if name in _NOT_SPLIT_AT_COMMAS:
        return tuple(_convert_one(name, str, item) for item in items)
    parts = [part for item in items for part in _split(item)]
    require(bool(parts) or not items or name == "missing", name, "a list with something in it")
    return tuple(dict.fromkeys(_convert_one(name, get_args(kind)[0], part) for part in parts))


def _split(item: Any) -> list[Any]:
    if not isinstance(item, str):
        return [item]
    return [part.strip() for part in item.split(",") if part.strip()]


def _convert_one(name: str, kind: type, value: Any) -> Any:
    if kind is object:
        return value
    if kind is str:
        require(isinstance(value, str | os.PathLike | Real), name, f"text, not {value!r}")
        require(value != "", name, "more than empty text")
        return os.fspath(value) if isinstance(value, os.PathLike) else str(value)
    if kind is bool:
        require(value in (True, False), name, f"True or False, not {value!r}")
        return bool(value)
    try:
        is_whole = isinstance(value, Integral) or (kind is int and str(value).isdecimal())
        number = int(value) if is_whole else float(value)  # a float would round a long seed
    except (TypeError, ValueError):
        raise UsageError(f"{_flag(name)} takes a number, not {value!r}.") from None
    require(kind is float or number % 1 == 0, name, f"a whole number, not {value!r}")
    return kind(number)
