"""Vector operations for the Numba kernels.

Numba vectorizes only long loops, and a loop over the rank is short. These intrinsics work on
`LANES` numbers at once, and LLVM maps them to whatever registers the machine has. Offsets count
elements from the start of a C-contiguous array and are not checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 16
_FLAGS = ("reassoc", "contract", "nsz")


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = context.get_value_type(_Vector(kind.dtype))
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _load(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.load(_pointer(context, builder, kind, array, offset), align=4)


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, mask)


def _repeat(builder: Any, number: Any) -> Any:
    empty = ir.Constant(ir.VectorType(number.type, LANES), None)
    return _shuffle(builder, builder.insert_element(empty, number, ir.IntType(32)(0)), [0] * LANES)


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """The vector at `offset`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _load(context, builder, array, *arguments)

    return _Vector(array.dtype)(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write `vector` at `offset`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, array, *arguments[:2]), align=4)

    return types.void(array, types.intp, vector), emit


@intrinsic
def broadcast(typing: Any, like: Any, number: Any) -> Any:
    """`number` in every lane, in the precision of the array `like`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeat(builder, arguments[1])

    return _Vector(like.dtype)(like, like.dtype), emit


@intrinsic
def spread(typing: Any, array: Any, offset: Any) -> Any:
    """The number at `offset`, in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return _repeat(builder, builder.load(builder.gep(data, [arguments[1]])))

    return _Vector(array.dtype)(array, types.intp), emit


@intrinsic
def multiply_add(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    """left * right + addend."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(*arguments[:2], flags=_FLAGS)
        return builder.fadd(product, arguments[2], flags=_FLAGS)

    return left(left, right, addend), emit


@intrinsic
def lane_sum(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, width = arguments[0], LANES
        while width > 1:
            width //= 2
            low = _shuffle(builder, value, list(range(width)))
            value = builder.fadd(low, _shuffle(builder, value, list(range(width, 2 * width))))
        return builder.extract_element(value, ir.IntType(32)(0))

    return vector.dtype(vector), emit


@intrinsic
def locate(typing: Any, keys: Any, entry: Any, starts: Any, width: Any) -> Any:
    """The offsets `(starts[j] + keys[entry, j]) * width` of an entry's rows in a table.

    `starts` is a tuple, so its length is known at compile time and the loop disappears.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(keys)(context, builder, arguments[0]).data
        index = arguments[1].type
        first = builder.mul(arguments[1], index(len(starts)))
        offsets = []
        for j, start in enumerate(cgutils.unpack_tuple(builder, arguments[2])):
            key = builder.load(builder.gep(data, [builder.add(first, index(j))]))
            offsets.append(builder.mul(builder.add(start, builder.zext(key, index)), arguments[3]))
        return context.make_tuple(builder, starts, offsets)

    return starts(keys, types.intp, starts, types.intp), emit


@intrinsic
def row_product(typing: Any, table: Any, offsets: Any, column: Any) -> Any:
    """The product of the table's rows at `offsets`, from `column` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = None
        for offset in cgutils.unpack_tuple(builder, arguments[1]):
            row = _load(context, builder, table, arguments[0], builder.add(offset, arguments[2]))
            product = row if product is None else builder.fmul(product, row, flags=_FLAGS)
        return product

    return _Vector(table.dtype)(table, offsets, types.intp), emit
