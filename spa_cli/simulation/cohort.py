"""What a simulated cohort gives the writers of its files, and the cohort of the paper's scenarios.

The people and the effects on their traits are drawn first and kept in memory. The genotypes are
drawn region by region while the files are written.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Annotated, Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from spa_cli.arrays import Floats
from spa_cli.errors import UsageError
from spa_cli.settings import SEED, between, check_rules, require
from spa_cli.simulation import scenarios
from spa_cli.simulation.scenarios import SAMPLE_SIZE, SCENARIOS, PlantedRegion, draw_people

MAX_COVARIATES = 100
REF, ALT = "A", "G"
NO_CALL = 3  # in place of a count of minor alleles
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
        count, mafs = len(self.scenario), self.maf_range
        require(self.n_regions >= count, "n_regions", f"at least {count}, one for each --scenario")
        is_range = len(mafs) == 2 and 0 < mafs[0] <= mafs[1] <= 0.5
        require(not mafs or is_range, "maf_range", "LOW,HIGH with 0 < LOW <= HIGH <= 0.5")
        check_effect_scale(self.effect_scale, count, "--scenario")


def check_effect_scale(scales: Sequence[float], count: int, listed_in: str) -> None:
    require(
        len(scales) in (1, count) and all(0 < scale <= 100 for scale in scales),
        "effect_scale",
        f"one number, or one for each {listed_in}, above 0 and up to 100",
    )


class Region(NamedTuple):
    number: int
    name: str
    chrom: str
    positions: range

    def variant_names(self) -> list[str]:
        return [variant_name(self.chrom, position) for position in self.positions]


class Block(NamedTuple):
    """Consecutive variants of one region."""

    chrom: str
    positions: range
    counts: csr_array  # of minor alleles, variants × people


def variant_name(chrom: str, position: int) -> str:
    return f"{chrom}:{position}:{REF}:{ALT}"


class SimulatedCohort(ABC):
    """People, and regions that are spread evenly over the autosomes."""

    phenotypes: Floats  # for a .fam, where controls and cases are 1 and 2

    def __init__(self, n_people: int, n_regions: int, most_variants: int, seed: int) -> None:
        self._n_regions, self._seed = n_regions, seed
        self._per_chromosome = -(-n_regions // _AUTOSOMES)
        self._stride = most_variants * _SPACING + _GAP
        if self._per_chromosome * self._stride > _LAST_POSITION:
            raise UsageError(
                "So many variants do not fit on 22 chromosomes. Lower --n-regions or --n-variants."
            )
        width = len(str(n_people))
        # Padded, so that the order of the IDs is that of the files.
        self.ids = [f"P{number:0{width}}" for number in range(1, n_people + 1)]

    @abstractmethod
    def columns(self) -> dict[str, Any]:
        """The IDs, the traits, and then all else that is known of the people."""

    @abstractmethod
    def n_variants(self, number: int) -> int:
        """In the region of that number."""

    @abstractmethod
    def blocks(self, region: Region) -> Iterator[Block]:
        """The region's genotypes, in order."""

    @abstractmethod
    def causal_regions(self) -> Iterator[dict[str, Any]]:
        """What was planted, for the .json."""

    def regions(self) -> Iterator[Region]:
        width = len(str(self._n_regions))
        for number in range(self._n_regions):
            chromosome, index = divmod(number, self._per_chromosome)
            start = index * self._stride + _GAP + 1
            positions = range(start, start + self.n_variants(number) * _SPACING, _SPACING)
            yield Region(number, f"GENE{number + 1:0{width}}", str(chromosome + 1), positions)

    def _parts(self, first: int, n_variants: int) -> Iterator[slice]:
        step = max(1, _BLOCK_GENOTYPES // len(self.ids))
        return (slice(start, start + step) for start in range(first, n_variants, step))

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=stream))


class PaperCohort(SimulatedCohort):
    """The first regions follow the scenarios, one each, and the others are null."""

    def __init__(self, settings: CohortSettings) -> None:
        super().__init__(settings.n_samples, settings.n_regions, settings.n_variants, settings.seed)
        self.settings = settings
        self.binary = settings.trait_type == "binary"
        scaled = zip(settings.scenario, cycle(settings.effect_scale))
        self.planted = [
            PlantedRegion(SCENARIOS[name], self._maf(number, name), scale)
            for number, (name, scale) in enumerate(scaled)
        ]
        self.people = draw_people(self._rng(_PEOPLE), self.planted, settings.n_samples, self.binary)
        self.phenotypes = self.people.trait + self.binary

    def columns(self) -> dict[str, Any]:
        null_covariates = {
            f"PC{number}": self._rng(_COVARIATES, number).standard_normal(len(self.ids))
            for number in range(1, self.settings.n_covariates + 1)
        }
        return {
            "IID": self.ids,
            "disease" if self.binary else "level": self.people.trait,
            "exposure": self.people.exposed,
            **self.people.covariates,
            **null_covariates,
        }

    def n_variants(self, number: int) -> int:
        return self.settings.n_variants

    def blocks(self, region: Region) -> Iterator[Block]:
        n_causal = 0
        if region.number < len(self.planted):
            maf, causal = self.planted[region.number].maf, self.people.causal_counts[region.number]
            if n_causal := len(causal):
                yield Block(region.chrom, region.positions[:n_causal], csr_array(causal))
        else:
            maf = self._maf(region.number, "null1")
        rng = self._rng(_CALLS, region.number)
        for part in self._parts(n_causal, len(maf)):
            counts = scenarios.draw_counts(rng, maf[part], len(self.ids))
            yield Block(region.chrom, region.positions[part], counts)

    def causal_regions(self) -> Iterator[dict[str, Any]]:
        named = zip(self.settings.scenario, self.planted, self.regions(), strict=False)
        for scenario, planted, region in named:
            causal = zip(region.variant_names(), planted.causal_maf, strict=False)
            if mafs := {variant: float(f"{maf:.6g}") for variant, maf in causal}:
                yield {"region": region.name, "scenario": scenario, "causal_variant_mafs": mafs}

    def _maf(self, number: int, scenario: str) -> Floats:
        rng, n_variants = self._rng(_MAFS, number), self.settings.n_variants
        if not self.settings.maf_range:
            return rng.uniform(*SCENARIOS[scenario].mafs, n_variants)
        low, high = self.settings.maf_range
        return low * (high / low) ** rng.random(n_variants)
