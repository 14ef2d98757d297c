"""Regions, masks and outside weights. Importing this package is cheap: `--help` does it.

`formats` parses the user's files, `matching` finds the variants that they name, `sources` and
`info` make regions, `annotations` adds labels and weights, and `catalogue` puts these together.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Mapping

    from spa_cli.genotypes.model import InfoField
    from spa_cli.regions.catalogue import Catalogue
    from spa_cli.settings import RegionSettings


def read_catalogue(
    settings: RegionSettings, info_fields: Mapping[str, InfoField], only_option: str = "--only"
) -> Catalogue:
    """Reads and checks every file. Messages call `settings.only` by the name `only_option`."""
    from spa_cli.regions.catalogue import Catalogue

    return Catalogue(settings, info_fields, only_option)
