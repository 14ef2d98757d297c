"""Hands cyvcf2 bytes that have been read and checked already.

htslib never sees a user's path, so it cannot fetch a URL, stop silently at a damaged block or
share a handle between threads.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from spa_cli.errors import DataError
from spa_cli.genotypes.disk import memory_file
from spa_cli.genotypes.model import InfoField

SITE_COLUMNS = b"#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\n"


@contextmanager
def parsed(content: bytes, path: str) -> Iterator[Any]:
    """A cyvcf2 reader of a VCF or BCF that is held in memory."""
    from cyvcf2.cyvcf2 import VCF, set_htslib_log_level

    set_htslib_log_level(0)
    with memory_file() as file:
        file.write(content)
        file.seek(0)
        try:
            reader = VCF(f"/dev/fd/{file.fileno()}", lazy=True)
        except Exception as error:  # cyvcf2 raises nothing narrower
            raise DataError(
                f"{path}: its header cannot be parsed. `bcftools head` will show the fault."
            ) from error
        try:
            yield reader
        finally:
            reader.close()


def declared_info(meta: bytes, path: str) -> dict[str, InfoField]:
    """The INFO keys that a header's ## lines declare."""
    text = meta.decode(errors="replace").encode()
    lines = [line + b"\n" for line in text.splitlines() if line.startswith(b"##INFO=")]
    if not lines:
        return {}
    with parsed(b"".join([b"##fileformat=VCFv4.3\n", *lines, SITE_COLUMNS]), path) as reader:
        entries = [entry.info() for entry in reader.header_iter() if entry.type == "INFO"]
    return {
        entry["ID"]: InfoField(entry.get("Number", "."), entry.get("Description", "").strip('"'))
        for entry in entries
        if "ID" in entry
    }
