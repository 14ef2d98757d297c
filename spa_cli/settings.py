"""What a run was asked to do. Each field is the option of the same name."""

from dataclasses import dataclass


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
