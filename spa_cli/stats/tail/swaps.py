"""The kernels that deal arrangements and stir them by swaps.

An arrangement is a row of `held`: for each carrier, the place of its value in the pool. `holders`
is the inverse for the one arrangement in hand, and is all NOBODY between arrangements.
"""

from typing import NamedTuple

import numpy as np

from spa_cli.arrays import Floats, Ints
from spa_cli.compiled import inlined, kernel
from spa_cli.stats.streams import below, mix, random_bits
from spa_cli.stats.tail.tables import Board, Links, Pool

NOBODY = np.uint32(0xFFFFFFFF)


class Population(NamedTuple):
    """Arrangements are ranked by rung, and on one rung the smaller lot is the better."""

    held: Ints  # arrangements × carriers
    rungs: Floats
    lots: Floats


class Ladder(NamedTuple):
    """Scores on one rung are tied. Rung 0 starts at the least score that is a hit."""

    threshold: float
    spacing: float


class Level(NamedTuple):
    """Admits every higher rung, and this one with a lot under `lot`."""

    rung: float
    lot: float


class Stream(NamedTuple):
    """All that a random number depends on, besides the arrangement's place in its population."""

    seed: int
    test: int
    run: int
    step: int


@kernel
def deal(
    groups: Ints, starts: Ints, stream: Stream, holders: Ints, held: Ints, members: Ints
) -> None:
    """Give the members independent, uniform arrangements."""
    for member in members:
        key, count = _key(stream, member), 0
        for carrier in range(len(groups)):
            first, end = starts[groups[carrier]], starts[groups[carrier] + 1]
            while True:
                place = first + np.int64(below(random_bits(key, count), end - first))
                count += 1
                if holders[place] == NOBODY:
                    break
            held[member, carrier], holders[place] = place, carrier
        for place in held[member]:
            holders[place] = NOBODY


@kernel
def stir(
    board: Board,
    pool: Pool,
    ladder: Ladder,
    level: Level,
    stream: Stream,
    swaps: int,
    holders: Ints,
    population: Population,
    members: Ints,
) -> None:
    """Try `swaps` swaps on each of the members, and give it its rung and a new lot.

    This is Metropolis-Hastings with the lot integrated out: an arrangement on the level's own
    rung has the weight `level.lot`, and a higher one 1. So ties are left as fast as can be.
    """
    values, value_shares, value_tickets = pool.values, pool.raffle.shares, pool.raffle.tickets
    shares, tickets = board.raffle
    cells, squares, products = board.cells, board.squares, board.products
    sums = np.empty(len(squares))
    for member in members:
        key, held = _key(stream, member), population.held[member]
        # Sums start afresh each time, so rounding never builds up to the spacing of the rungs.
        sums[:] = 0.0
        score = 0.0
        for carrier in range(len(held)):
            holders[held[carrier]] = carrier
            score += _shift(cells, squares, products, sums, carrier, values[held[carrier]])
        weight = _weight(ladder, level, score)
        for swap in range(swaps):
            one = tickets[below(random_bits(key, 3 * swap + 1), len(tickets))]
            first = pool.ticket_starts[board.groups[one]]
            count = pool.ticket_starts[board.groups[one] + 1] - first
            offered = value_tickets[np.uint64(first) + below(random_bits(key, 3 * swap + 2), count)]
            own = held[one]
            change = values[offered] - values[own]
            if change == 0:
                continue
            # If a carrier holds the offered value, either of the two could have begun this swap.
            other = holders[offered]
            other_share = 0.0 if other == NOBODY else shares[other]
            forth = shares[one] * value_shares[offered] + other_share * value_shares[own]
            back = shares[one] * value_shares[own] + other_share * value_shares[offered]
            needed = _uniform(random_bits(key, 3 * swap + 3)) * weight * forth
            if needed >= back:
                continue
            new_score = score + _shift(cells, squares, products, sums, one, change)
            if other != NOBODY:
                new_score += _shift(cells, squares, products, sums, other, -change)
            new_weight = _weight(ladder, level, new_score)
            if needed < new_weight * back:
                score, weight = new_score, new_weight
                held[one], holders[offered], holders[own] = offered, one, other
                if other != NOBODY:
                    held[other] = own
            else:
                _undo(cells, sums, one, change)
                if other != NOBODY:
                    _undo(cells, sums, other, -change)
        population.rungs[member] = _rung(ladder, score)
        population.lots[member] = weight * _uniform(random_bits(key, 0))
        for place in held:
            holders[place] = NOBODY


@inlined
def _shift(
    cells: Links, squares: Floats, products: Links, sums: Floats, carrier: int, change: float
) -> float:
    """Add to one carrier's value: update its cells, and return what the score gains."""
    gain = 0.0
    for entry in range(cells.starts[carrier], cells.starts[carrier + 1]):
        cell, step = cells.targets[entry], cells.factors[entry] * change
        slope = squares[cell] * (2 * sums[cell] + step)
        for term in range(products.starts[cell], products.starts[cell + 1]):
            slope += products.factors[term] * sums[products.targets[term]]
        gain += slope * step
        sums[cell] += step
    return gain


@inlined
def _undo(cells: Links, sums: Floats, carrier: int, change: float) -> None:
    for entry in range(cells.starts[carrier], cells.starts[carrier + 1]):
        sums[cells.targets[entry]] -= cells.factors[entry] * change


@inlined
def _rung(ladder: Ladder, score: float) -> float:
    return np.floor((score - ladder.threshold) * (1 / ladder.spacing))


@inlined
def _weight(ladder: Ladder, level: Level, score: float) -> float:
    rung = _rung(ladder, score)
    return 1.0 if rung > level.rung else level.lot if rung == level.rung else 0.0


@inlined
def _key(stream: Stream, member: int) -> np.uint64:
    key = mix(np.uint64(stream.seed))
    for part in (stream.test, stream.run, stream.step, member):
        key = random_bits(key, part)
    return key


@inlined
def _uniform(bits: np.uint64) -> float:
    return np.int64(bits >> np.uint64(11)) * 2.0**-53
