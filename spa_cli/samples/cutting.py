"""Cutting a few columns out of many plain lines, without making a string for every cell."""

from collections.abc import Sequence

import numpy as np

from spa_cli.samples.layout import SPACES

CELL_END = "\0"  # no text file holds one


def pack(cells: Sequence[str]) -> bytes:
    return CELL_END.join([*cells, ""]).encode()


def unpack(packed: bytes | bytearray) -> list[str]:
    return packed.decode().split(CELL_END)[:-1]


def cut_columns(
    lines: Sequence[str], separator: str, width: int, places: Sequence[int]
) -> list[bytes] | None:
    """Each wanted column, packed. None unless every line is `width` cells without quotes."""
    packed = pack(lines)
    if b'"' in packed or (separator == SPACES and (b"\t" in packed or not packed.isascii())):
        return None
    text = np.frombuffer(packed, dtype=np.uint8)
    ends = np.flatnonzero((text == ord(separator)) | (text == 0))
    if len(ends) != len(lines) * width or text[ends[width - 1 :: width]].any():
        return None
    sizes = np.diff(ends, prepend=-1)  # with the byte that ends the cell
    if separator == SPACES and sizes.min() == 1:  # a run of spaces is one separator
        return None
    columns = []
    for place in places:
        packed_ends = np.cumsum(sizes[place::width])
        shifts = np.repeat(ends[place::width] + 1 - packed_ends, sizes[place::width])
        column = text[shifts + np.arange(len(shifts))]
        column[packed_ends - 1] = 0
        columns.append(column.tobytes())
    return columns
