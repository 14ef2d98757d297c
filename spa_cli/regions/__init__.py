"""Regions, masks and outside weights. Importing this package is cheap: `--help` does it."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Mapping

    from spa_cli.genotypes.model import InfoField
    from spa_cli.regions.model import Catalogue
    from spa_cli.settings import RegionSettings


def read_catalogue(
    settings: RegionSettings, info_fields: Mapping[str, InfoField], only_option: str = "--only"
) -> Catalogue:
    """Reads and checks every file that describes the regions."""
    from spa_cli.regions.catalogue import RegionCatalogue

    return RegionCatalogue(settings, info_fields)
