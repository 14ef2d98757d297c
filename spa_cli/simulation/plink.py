"""Writes a simulated cohort as a PLINK 1 fileset, with ALT as the first allele."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from spa_cli.arrays import Bytes
from spa_cli.simulation.calls import Calls
from spa_cli.simulation.cohort import ALT, REF, Block, Cohort, variant_name

SUFFIXES = (".bed", ".bim", ".fam")
_MAGIC = b"\x6c\x1b\x01"
_CLEARED_BITS = np.array([0b00, 0b01, 0b11], np.uint8)  # from 0b11, for 0, 1 and 2 copies


def write(cohort: Cohort, blocks: Iterable[Block], paths: Mapping[str, Path]) -> None:
    # PLINK codes controls and cases as 1 and 2.
    phenotypes = (cohort.people.trait + cohort.binary).tolist()
    with paths[".fam"].open("w") as fam:
        for person, phenotype in zip(cohort.ids, phenotypes, strict=True):
            fam.write(f"{person}\t{person}\t0\t0\t0\t{phenotype:.6g}\n")
    with paths[".bed"].open("wb") as bed, paths[".bim"].open("w") as bim:
        bed.write(_MAGIC)
        for block in blocks:
            bed.write(_packed(block.calls, len(cohort.ids)).data)
            for position in block.positions:
                name = variant_name(block.chrom, position)
                bim.write(f"{block.chrom}\t{name}\t0\t{position}\t{ALT}\t{REF}\n")


def _packed(calls: Calls, n_people: int) -> Bytes:
    """Four people to a byte, the first in the lowest bits, and zeros after the last."""
    packed = np.full((calls.n_variants, -(-n_people // 4)), 0xFF, np.uint8)
    packed[:, -1] >>= 2 * (-n_people % 4)
    cleared = _CLEARED_BITS[calls.copies] << (2 * (calls.people % 4)).astype(np.uint8)
    np.subtract.at(packed.ravel(), calls.variants * packed.shape[1] + calls.people // 4, cleared)
    return packed
