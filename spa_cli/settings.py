"""What a run was asked to do. Each field is the option of the same name."""

from dataclasses import dataclass, field

TRAIT_TYPES = ("auto", "binary", "quantitative")


@dataclass(frozen=True)
class GenotypeSettings:
    vcf: tuple[str, ...] = ()
    bfile: tuple[str, ...] = ()
    pfile: tuple[str, ...] = ()


@dataclass(frozen=True)
class FilterSettings:
    max_maf: tuple[float, ...] = (0.01,)
    max_missing: float = 0.15
    min_variants: int = 1
    keep_filtered: bool = False


@dataclass(frozen=True)
class SampleSettings:
    pheno: str | None = None
    trait: tuple[str, ...] = ()
    trait_type: str = "auto"
    id_column: str | None = None
    missing: tuple[str, ...] | None = None
    covariates: tuple[str, ...] = ()
    covar_file: str | None = None
    categorical: tuple[str, ...] = ()
    strata: tuple[str, ...] = ()
    env: tuple[str, ...] = ()
    keep: str | None = None
    remove: str | None = None


@dataclass(frozen=True)
class RegionSettings:
    regions: str | None = None
    regions_format: str | None = None
    regions_from_info: str | None = None
    feature: str = "gene"
    flank: int = 0
    only: tuple[str, ...] = ()
    mask: tuple[str, ...] = ()
    mask_file: str | None = None
    annotations: str | None = None
    weights: str | None = None


@dataclass(frozen=True)
class PermutationSettings:
    permutations: int | None = None
    max_permutations: int = 1_000_000
    seed: int = 1


@dataclass(frozen=True)
class ModelSettings:
    tests: tuple[str, ...] = ()
    condition: tuple[str, ...] = ()
    env_variant: str | None = None
    inverse_normal: bool = False


@dataclass(frozen=True)
class RunSettings:
    """How the work is done and where it goes. None of it changes a region's result."""

    out: str | None = None
    variants_out: str | None = None
    threads: int | None = None
    shard: str | None = None
    resume: bool = False
    scheduler: object | None = None  # an address, a scheduler file or a Dask client
    quiet: bool = False


@dataclass(frozen=True)
class Settings:
    genotypes: GenotypeSettings = field(default_factory=GenotypeSettings)
    filters: FilterSettings = field(default_factory=FilterSettings)
    samples: SampleSettings = field(default_factory=SampleSettings)
    regions: RegionSettings = field(default_factory=RegionSettings)
    model: ModelSettings = field(default_factory=ModelSettings)
    permutation: PermutationSettings = field(default_factory=PermutationSettings)
    run: RunSettings = field(default_factory=RunSettings)

    @property
    def has_environment(self) -> bool:
        return bool(self.samples.env or self.model.env_variant)
