"""Lets a kernel compare eight bytes at once, wherever they start."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


@intrinsic
def word_at(_typing_context: Any, data: Any, at: Any) -> Any:
    """The little-endian int64 at `data[at : at + 8]`. The caller keeps it within bounds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        address = builder.gep(array.data, [arguments[1]])
        return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)

    return types.int64(data, types.int64), generate
