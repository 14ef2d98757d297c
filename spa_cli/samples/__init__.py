"""People: phenotype and covariate tables, IDs and trait coding."""

from spa_cli.samples.cohort import load_samples
from spa_cli.samples.model import cross

__all__ = ["cross", "load_samples"]
