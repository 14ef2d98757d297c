"""Rare-variant association by the summation of partition approach."""

from spa_cli.api import associate, scan
from spa_cli.errors import DataError, SpaError, UsageError
from spa_cli.version import __version__

__all__ = ["DataError", "SpaError", "UsageError", "__version__", "associate", "scan"]
