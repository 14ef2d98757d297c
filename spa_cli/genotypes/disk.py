"""Opens genotype files, and words what the operating system says about them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from spa_cli.errors import DataError


@contextmanager
def reading(path: str | Path) -> Iterator[None]:
    """Turns a failure to read into a message."""
    try:
        yield
    except OSError as error:
        raise DataError(
            f"{path}: cannot be read ({error.strerror or error}). Check the path and permissions."
        ) from error


@contextmanager
def opened(path: str | Path) -> Iterator[BinaryIO]:
    """A handle for one query. None is kept, so threads, forks and pickles share nothing."""
    with reading(path), Path(path).open("rb", buffering=0) as file:
        yield file
