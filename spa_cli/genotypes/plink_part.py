"""What the PLINK 1 and PLINK 2 readers share."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np

from spa_cli.arrays import Ints
from spa_cli.genotypes.fileset import Intervals
from spa_cli.genotypes.model import Calls, Site, SiteFilter, Variant
from spa_cli.genotypes.plink_variants import Allele, VariantTable


class TablePart(ABC):
    """The half of a PLINK reader that needs only the .bim or .pvar."""

    portable = True

    def __init__(
        self, path: str, table: VariantTable, places: Ints, info_keys: Sequence[str]
    ) -> None:
        self.placeholders = table.placeholders
        self._path = Path(path).absolute()
        self._table = table
        self._places = places
        self._n_people = int(np.count_nonzero(places >= 0))
        self._info_keys = info_keys

    @property
    def contigs(self) -> Collection[str]:
        return self._table.contigs

    def sites(self, contig: str, intervals: Intervals) -> Iterator[Site]:
        for alleles in self._table.alleles(contig, intervals, self._info_keys):
            yield from (allele.site for allele in alleles)

    def variants(self, contig: str, intervals: Intervals, wanted: SiteFilter) -> Iterator[Variant]:
        for alleles in self._table.alleles(contig, intervals, self._info_keys):
            chosen = [allele for allele in alleles if wanted(allele.site)]
            for allele, calls in zip(chosen, self._calls(chosen), strict=True):
                yield Variant(allele.site, calls)

    def size(self, contig: str, intervals: Intervals) -> float:
        return self._table.count(contig, intervals)

    @abstractmethod
    def _calls(self, alleles: Sequence[Allele]) -> Iterator[Calls]: ...
