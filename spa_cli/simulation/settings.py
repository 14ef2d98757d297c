"""What `simulate` and `power` were asked to do. Each field is the option of the same name."""

from collections.abc import Sequence
from dataclasses import dataclass

from spa_cli.errors import UsageError
from spa_cli.simulation.scenarios import SCENARIOS

MOST_PEOPLE = 5_000_000
MOST_COVARIATES = 100
FEWEST_FOR_POWER = 50  # with fewer, a replicate may have no cases at a level of the exposure
MOST_GENOTYPES_FOR_POWER = 100_000_000
SMALLEST_ALPHA = 1e-6


@dataclass(frozen=True)
class CohortSettings:
    """These decide the people and their genotypes, which are the same in every format."""

    scenario: tuple[str, ...] = ("null1",)
    trait_type: str = "binary"
    n_samples: int = 1_000
    n_regions: int = 20
    n_variants: int = 20
    maf_range: tuple[float, ...] = ()
    effect_scale: tuple[float, ...] = (1.0,)
    n_covariates: int = 0
    seed: int = 1

    def __post_init__(self) -> None:
        _check_study(self.scenario, self.trait_type, [self.n_samples], self.n_variants, self.seed)
        _require(
            self.n_regions >= len(self.scenario),
            f"--n-regions must be at least {len(self.scenario)}, one for each --scenario.",
        )
        _require(
            0 <= self.n_covariates <= MOST_COVARIATES,
            f"--n-covariates must be from 0 to {MOST_COVARIATES}.",
        )
        mafs = self.maf_range
        _require(
            not mafs or (len(mafs) == 2 and 0 < mafs[0] <= mafs[1] <= 0.5),
            "--maf-range must be LOW,HIGH with 0 < LOW <= HIGH <= 0.5.",
        )
        _require(
            len(self.effect_scale) in (1, len(self.scenario))
            and all(0 < scale <= 100 for scale in self.effect_scale),
            "--effect-scale must be one number, or one for each --scenario, above 0 and up to 100.",
        )


@dataclass(frozen=True)
class PowerSettings:
    scenario: tuple[str, ...]
    trait_type: str = "binary"
    n_samples: tuple[int, ...] = (600, 1_000, 1_500, 2_000)
    n_variants: int = 20
    replicates: int = 1_000
    tests: tuple[str, ...] = ("pstar", "i1", "i2")
    alpha: tuple[float, ...] = (0.05, 0.01)
    seed: int = 1

    def __post_init__(self) -> None:
        _check_study(self.scenario, self.trait_type, self.n_samples, self.n_variants, self.seed)
        _require(
            min(self.n_samples) >= FEWEST_FOR_POWER,
            f"--n-samples must be at least {FEWEST_FOR_POWER}.",
        )
        _require(
            self.n_variants * max(self.n_samples) <= MOST_GENOTYPES_FOR_POWER,
            f"--n-samples times --n-variants must be at most {MOST_GENOTYPES_FOR_POWER:,}.",
        )
        _require(self.replicates >= 1, "--replicates must be at least 1.")
        _require(
            all(SMALLEST_ALPHA <= alpha < 1 for alpha in self.alpha),
            f"--alpha must be from {SMALLEST_ALPHA:g} to below 1.",
        )


def _check_study(
    scenarios: Sequence[str], trait_type: str, sizes: Sequence[int], n_variants: int, seed: int
) -> None:
    for name in scenarios:
        _require(
            name in SCENARIOS,
            f"--scenario: there is no scenario '{name}'. They are {', '.join(SCENARIOS)}.",
        )
        _require(
            trait_type == "binary" or not SCENARIOS[name].exposure,
            f"The paper defines scenario {name} for a binary trait only. Give --trait-type binary.",
        )
        least = max(1, SCENARIOS[name].n_causal)
        _require(n_variants >= least, f"--n-variants must be at least {least} in scenario {name}.")
    for size in sizes:
        _require(4 <= size <= MOST_PEOPLE, f"--n-samples must be from 4 to {MOST_PEOPLE:,}.")
    _require(0 <= seed < 2**63, "--seed must be 0 or more, and below 2^63.")


def _require(holds: bool, message: str) -> None:
    if not holds:
        raise UsageError(message)
