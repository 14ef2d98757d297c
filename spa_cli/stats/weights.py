"""Weights that follow from a variant's frequency."""

import numpy as np

from spa_cli.arrays import Floats


def beta_weights(maf: Floats) -> Floats:
    """The Beta(1, 25) density, as in SKAT."""
    return 25 * (1 - maf) ** 24


def madsen_browning_weights(maf: Floats) -> Floats:
    return 1 / np.sqrt(maf * (1 - maf))


FREQUENCY_WEIGHTS = {"beta": beta_weights, "mb": madsen_browning_weights}
