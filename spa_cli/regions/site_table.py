"""The genotypes' sites that some name may mean, gathered in one pass and held in columns."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import chain, compress, islice
from typing import Any

import numpy as np

from spa_cli.arrays import Flags, Ints
from spa_cli.genome import Span, chromosome_key, chromosome_order
from spa_cli.genotypes.model import Cohort, Site
from spa_cli.regions.columns import BLOCK, Coder, Texts, between, blocks, hashes, joined, texts
from spa_cli.regions.spans import PackedSpans

# Tells records apart, so that an ID picks one of two records of the same variant.
SiteKey = tuple[str, int, str, str, str]

# A place is a chromosome's origin plus a position: one number that sorts in genome order.
NO_POSITION = 2**32 - 1  # beyond every site
_NOWHERE = -(2**32)  # the origin of the chromosomes that the genotypes lack

# A clue is a hash of an ID or of a position. It can rule a site out, but never proves a match.
Seeks = Callable[[Ints], Flags]


def site_key(site: Site) -> SiteKey:
    return site[:5]


def ids_in(text: str) -> Sequence[str]:
    if ";" in text:
        return [text, *set(text.split(";"))]
    return () if text == "." else (text,)


def clues_of(site: Site) -> list[int]:
    return [hash(chromosome_key(site.chrom)) ^ site.pos, *map(hash, ids_in(site.id))]


class SiteTable:
    """A row for each of the sites that has a clue which is sought, in genome order."""

    def __init__(self, cohort: Cohort, sites: Iterable[Site], seekers: Sequence[Seeks]) -> None:
        self.chromosomes = sorted(cohort.chromosomes, key=chromosome_order)
        self._origins = {chrom: rank << 32 for rank, chrom in enumerate(self.chromosomes)}
        self._printed = [cohort.chromosomes[chrom] for chrom in self.chromosomes]
        places, ids, refs, alts = [np.empty(0, np.int64)], [texts([])], Coder[str](), Coder[str]()
        # Taking sites apart as they come spares the garbage collector.
        cells = chain.from_iterable(map(site_key, sites))
        while block := list[Any](islice(cells, 5 * BLOCK)):
            chrom, pos, ref, alt, name = (block[column::5] for column in range(5))
            chrom, positions = list(map(chromosome_key, chrom)), np.array(pos)
            kept = _is_sought(hashes(chrom) ^ positions, name, seekers)
            places.append((self.origins(chrom) + positions)[kept])
            refs.extend(compress(ref, kept.data))
            alts.extend(compress(alt, kept.data))
            ids.append(texts(name)[kept])
        self.places: Ints = joined(places)
        order = self.places.argsort(kind="stable")
        self.places.sort()
        self.ids: Texts = joined(ids)[order]
        self.refs, self.alts = refs.finish().take(order), alts.finish().take(order)

    def __len__(self) -> int:
        return len(self.places)

    def origins(self, chroms: Iterable[str]) -> Ints:
        return np.array([self._origins.get(chrom, _NOWHERE) for chrom in chroms], np.int64)

    def keys(self, rows: Ints) -> list[SiteKey]:
        ranks, positions = np.divmod(self.places[rows], 2**32)
        chroms = [self._printed[rank] for rank in ranks.tolist()]
        columns = self.refs.tolist(rows), self.alts.tolist(rows), self.ids[rows].tolist()
        return list(zip(chroms, positions.tolist(), *columns, strict=True))

    def bearing(self, clues: Ints) -> tuple[Ints, Ints]:
        """Pairs of an index into `clues` and a row that has an ID with that hash."""
        if not len(clues):  # spares the index where all names are positions
            return clues, clues
        known, rows = self._id_index
        order = clues.argsort()  # a search in order is several times as fast
        which, found = between(known, clues[order], clues[order])
        return order[which], rows[found]

    def rows_in(self, spans: Sequence[Span]) -> Ints:
        pieces: list[Ints] = [np.empty(0, np.int64)]
        for chrom, bounds in PackedSpans.of(spans).bounds.items():
            lows, highs = self.origins([chrom]) + bounds.T.astype(np.int64).clip(max=NO_POSITION)
            pieces.append(between(self.places, lows, highs)[1])
        return np.concatenate(pieces)

    def spans(self, rows: Ints) -> PackedSpans:
        """Those of rows in rising order."""
        ranks, positions = np.divmod(self.places[rows], 2**32)
        chroms = {self.chromosomes[rank]: rank for rank in np.unique(ranks).tolist()}
        return PackedSpans.around({key: positions[ranks == rank] for key, rank in chroms.items()})

    @cached_property
    def _id_index(self) -> tuple[Ints, Ints]:
        clues, rows = [], []
        for block in blocks(len(self)):
            own, owners = _id_clues(self.ids[block].tolist())
            clues.append(own)
            rows.append(owners + block.start)
        known = joined(clues)
        order = known.argsort()
        known.sort()
        return known, joined(rows)[order]


def _id_clues(ids: Sequence[str]) -> tuple[Ints, Ints]:
    """The hash of each of `ids_in` each text, and that text's index."""
    parts = [(at, part) for at, text in enumerate(ids) if ";" in text for part in ids_in(text)[1:]]
    whole = np.flatnonzero([text != "." for text in ids])
    clues = np.concatenate((hashes(ids)[whole], hashes(part for _, part in parts)))
    return clues, np.array([*whole.tolist(), *(at for at, _ in parts)], np.int32)


def _is_sought(position_clues: Ints, ids: Sequence[str], seekers: Sequence[Seeks]) -> Flags:
    sought = np.zeros(len(ids), bool)
    for seeks in seekers:
        sought |= seeks(position_clues)
    rest = np.flatnonzero(~sought)
    clues, owners = _id_clues([ids[at] for at in rest.tolist()])
    order = clues.argsort()
    for seeks in seekers:
        sought[rest[owners[order[seeks(clues[order])]]]] = True
    return sought
