"""The cohort that `spa-test simulate` makes: its people, its regions and their genotypes.

The people and their causal variants are drawn first and kept in memory. All other variants are
independent of the trait, so they are drawn region by region while the files are written.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle
from typing import Annotated, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from spa_cli.arrays import Floats
from spa_cli.errors import UsageError
from spa_cli.settings import SEED, between, check_rules, require
from spa_cli.simulation import scenarios
from spa_cli.simulation.scenarios import SAMPLE_SIZE, SCENARIOS, PlantedRegion, draw_people

MAX_COVARIATES = 100
REF, ALT = "A", "G"
_AUTOSOMES = 22
_SPACING, _GAP = 25, 20_000  # in bases, between variants and between regions
_LAST_POSITION = 2**29 - 1  # that a .tbi can hold
_BLOCK_GENOTYPES = 8_000_000
_PEOPLE, _COVARIATES, _MAFS, _CALLS = range(4)  # independent random streams


@dataclass(frozen=True)
class CohortSettings:
    """The options that decide the people and their genotypes, which no format changes."""

    scenario: tuple[str, ...] = ("null1",)
    trait_type: str = "binary"
    n_samples: Annotated[int, SAMPLE_SIZE] = 1_000
    n_regions: int = 20
    n_variants: int = 20
    maf_range: tuple[float, ...] = ()
    effect_scale: tuple[float, ...] = (1.0,)
    n_covariates: Annotated[int, between(0, MAX_COVARIATES)] = 0
    seed: Annotated[int, SEED] = 1

    def __post_init__(self) -> None:
        scenarios.check_study(self.scenario, self.trait_type, self.n_variants)
        check_rules(self)
        count, mafs, scales = len(self.scenario), self.maf_range, self.effect_scale
        require(self.n_regions >= count, "n_regions", f"at least {count}, one for each --scenario")
        is_range = len(mafs) == 2 and 0 < mafs[0] <= mafs[1] <= 0.5
        require(not mafs or is_range, "maf_range", "LOW,HIGH with 0 < LOW <= HIGH <= 0.5")
        require(
            len(scales) in (1, count) and all(0 < scale <= 100 for scale in scales),
            "effect_scale",
            "one number, or one for each --scenario, above 0 and up to 100",
        )


class Region(NamedTuple):
    number: int
    name: str
    chrom: str
    positions: range


class Block(NamedTuple):
    """Consecutive variants of one region."""

    chrom: str
    positions: range
    counts: csr_array  # of minor alleles, variants × people


def variant_name(chrom: str, position: int) -> str:
    return f"{chrom}:{position}:{REF}:{ALT}"


class SimulatedCohort:
    """The first regions follow the scenarios, one each, and the others are null."""

    def __init__(self, settings: CohortSettings) -> None:
        self.settings = settings
        self.binary = settings.trait_type == "binary"
        self._per_chromosome = -(-settings.n_regions // _AUTOSOMES)
        self._stride = settings.n_variants * _SPACING + _GAP
        if self._per_chromosome * self._stride > _LAST_POSITION:
            raise UsageError(
                "So many variants do not fit on 22 chromosomes. Lower --n-regions or --n-variants."
            )
        scaled = zip(settings.scenario, cycle(settings.effect_scale))
        self.planted = [
            PlantedRegion(SCENARIOS[name], self._maf(number, name), scale)
            for number, (name, scale) in enumerate(scaled)
        ]
        self.people = draw_people(self._rng(_PEOPLE), self.planted, settings.n_samples, self.binary)
        width = len(str(settings.n_samples))
        # Padded, so that the order of the IDs is that of the files.
        self.ids = [f"P{number:0{width}}" for number in range(1, settings.n_samples + 1)]

    def columns(self) -> dict[str, Floats]:
        """The trait, and then all else that is known of the people."""
        null_covariates = {
            f"PC{number}": self._rng(_COVARIATES, number).standard_normal(len(self.ids))
            for number in range(1, self.settings.n_covariates + 1)
        }
        return {
            "disease" if self.binary else "level": self.people.trait,
            "exposure": self.people.exposed.astype(np.float64),
            **self.people.covariates,
            **null_covariates,
        }

    def regions(self) -> Iterator[Region]:
        width = len(str(self.settings.n_regions))
        for number in range(self.settings.n_regions):
            chromosome, index = divmod(number, self._per_chromosome)
            start = index * self._stride + _GAP + 1
            positions = range(start, start + self.settings.n_variants * _SPACING, _SPACING)
            yield Region(number, f"GENE{number + 1:0{width}}", str(chromosome + 1), positions)

    def blocks(self, region: Region) -> Iterator[Block]:
        n_causal = 0
        if region.number < len(self.planted):
            maf, causal = self.planted[region.number].maf, self.people.causal_counts[region.number]
            if n_causal := len(causal):
                yield Block(region.chrom, region.positions[:n_causal], csr_array(causal))
        else:
            maf = self._maf(region.number, "null1")
        rng = self._rng(_CALLS, region.number)
        step = max(1, _BLOCK_GENOTYPES // len(self.ids))
        for first in range(n_causal, len(maf), step):
            part = slice(first, first + step)
            counts = scenarios.draw_counts(rng, maf[part], len(self.ids))
            yield Block(region.chrom, region.positions[part], counts)

    def _maf(self, number: int, scenario: str) -> Floats:
        rng, n_variants = self._rng(_MAFS, number), self.settings.n_variants
        if not self.settings.maf_range:
            return rng.uniform(*SCENARIOS[scenario].mafs, n_variants)
        low, high = self.settings.maf_range
        return low * (high / low) ** rng.random(n_variants)

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.settings.seed, spawn_key=stream))
