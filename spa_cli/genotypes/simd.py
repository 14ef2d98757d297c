"""Machine instructions that numba lacks, which let a kernel look at many bytes at once.

Nothing here checks bounds: data must have been `padded`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from spa_cli.arrays import Bytes
from spa_cli.compiled import inlined

STRIP = 64  # the bytes that `matches` compares
PADDING = np.full(2 * STRIP, ord("\n"), np.uint8)
_PAGE_BYTES = 4096
_TO_READ_DATA_SOON = 0, 3, 1  # in LLVM's terms
_WORD, _BYTES = ir.IntType(64), ir.VectorType(ir.IntType(8), STRIP)


def as_array(data: Any) -> Bytes:
    return np.frombuffer(data, np.uint8)


def padded(*pieces: Any) -> Bytes:
    return np.concatenate([*map(as_array, pieces), PADDING])


def _load(kind: Any, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    address = builder.gep(array.data, [arguments[1]])
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=1)


@intrinsic
def word_at(_typing: Any, data: Any, at: Any) -> Any:
    """The little-endian int64 at `data[at : at + 8]`."""
    return types.int64(data, types.int64), lambda *call: _load(_WORD, *call)


@intrinsic
def matches(_typing: Any, data: Any, at: Any, byte: Any) -> Any:
    """64 bits, of which bit i tells whether `data[at + i] == byte`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_BYTES(None), arguments[2], _WORD(0))
        sought = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), STRIP)(None))
        strip = _load(_BYTES, context, builder, signature, arguments)
        return builder.bitcast(builder.icmp_unsigned("==", strip, sought), _WORD)

    return types.int64(data, types.int64, types.uint8), generate


@intrinsic
def read_ahead(_typing: Any, data: Any, at: Any) -> Any:
    """Fetch the next page into the cache, as the processor does not. It never faults."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        address = builder.gep(array.data, [builder.add(arguments[1], _WORD(_PAGE_BYTES))])
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[ir.IntType(32)] * 3])
        prefetch = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(prefetch, [address, *map(ir.IntType(32), _TO_READ_DATA_SOON)])

    return types.none(data, types.int64), generate


@intrinsic
def count_ones(_typing: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, arguments: builder.ctpop(*arguments)


@intrinsic
def lowest_one(_typing: Any, bits: Any) -> Any:
    """The number of the lowest bit that is set."""
    defined_at_zero = ir.IntType(1)(0)
    return types.int64(types.int64), lambda _, to, __, bits: to.cttz(*bits, defined_at_zero)


@inlined
def below(bits: int, number: int) -> int:
    """Only the lowest `number` bits."""
    return bits & ~(-1 << number) if number < STRIP else bits
