"""Short vectors for the Numba kernels, held in the processor's registers.

Numba vectorizes only long loops, and a loop over the rank is short. So kernels work on *vectors*
of `LANES` numbers, each a *lane*. In NumPy's terms, with `a` flat:

    v = load(a, i)         v = a[i : i + LANES].copy()
    store(a, i, v * 2)     a[i : i + LANES] = v * 2
    lane_sum(v)            v.sum()

Nothing is allocated and no offset is checked. Offsets count elements from the start of a
C-contiguous array. Vectors take +, -, * and /, with another vector or with a number on the right,
in the precision of the left. To use these functions, their docstrings are enough.

To change one: an `@intrinsic` runs once, while a kernel compiles, and its arguments are *types*.
It returns a signature, written `result(arguments)`, and a function `emit`. That computes nothing:
each `builder` call appends an instruction for LLVM, Numba's compiler, to the kernel, and returns a
name for its result. `arguments` holds such names, and `context` translates Numba's types. Python
loops in `emit` are therefore unrolled. The less obvious instructions are:

    gep(p, [i])                 the address of p[i]
    bitcast(p, kind)            the same address, viewed as another type
    shuffle_vector(u, v, k)     np.concatenate([u, v])[k], for constant k
    fpext, fptrunc              astype(float64), astype(float32)
    zext, trunc                 astype, to a wider (unsigned) or narrower integer
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
# The compiler may reorder sums, fuse a multiply with an add, and ignore the sign of zero.
_FLAGS = ("reassoc", "contract", "nsz")


class _Vector(types.Type):
    """The type by which Numba knows a vector."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    """A vector is held as LLVM's own vector, which takes whatever registers the machine has."""

    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _cast(builder: Any, vector: Any, kind: Any) -> Any:
    """Emit `vector.astype(kind)`."""
    if vector.type == kind:
        return vector
    if kind.element == ir.DoubleType():
        return builder.fpext(vector, kind)
    return builder.fptrunc(vector, kind)


def _define_arithmetic(operation: Any, instruction: str) -> None:
    """Teach Numba an operator: `infer` gives its result's type, and `emit` its instruction."""

    @type_callable(operation)
    def infer(context: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            fits = isinstance(right, _Vector | types.Number)
            return left if isinstance(left, _Vector) and fits else None

        return typer

    @lower_builtin(operation, _Vector, _Vector)
    @lower_builtin(operation, _Vector, types.Number)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = arguments
        vector, kind = signature.args
        if not isinstance(kind, _Vector):
            right = _repeat(builder, context.cast(builder, right, kind, vector.dtype))
        return getattr(builder, instruction)(left, _cast(builder, right, left.type), flags=_FLAGS)


# Both `+` and `+=` are LLVM's fadd, and likewise for fsub, fmul and fdiv.
for _name in ("add", "sub", "mul", "truediv"):
    for _prefix in ("", "i"):
        _define_arithmetic(getattr(operator, _prefix + _name), "f" + _name[-3:])


def _pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    """Emit the address of `array.flat[offset]` as that of a vector. `kind` is the array's type."""
    data = context.make_array(kind)(context, builder, array).data
    vector = context.get_value_type(_Vector(kind.dtype))
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _load(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    # `align=4` lets a vector start at any element, and not only at a multiple of its own size.
    return builder.load(_pointer(context, builder, kind, array, offset), align=4)


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    """Emit `vector[lanes]`."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, mask)


def _repeat(builder: Any, number: Any) -> Any:
    """Emit `np.full(LANES, number)`: put it in lane 0, and take that lane for every other."""
    empty = ir.Constant(ir.VectorType(number.type, LANES), None)
    return _shuffle(builder, builder.insert_element(empty, number, ir.IntType(32)(0)), [0] * LANES)


def _halve(builder: Any, vector: Any, width: int) -> Any:
    """Add the vector's halves until `width` lanes remain."""
    while vector.type.count > width:
        count = vector.type.count
        low = _shuffle(builder, vector, list(range(count // 2)))
        high = _shuffle(builder, vector, list(range(count // 2, count)))
        vector = builder.fadd(low, high)
    return vector


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Load the vector at `offset`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _load(context, builder, array, *arguments)

    return _Vector(array.dtype)(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write `vector` at `offset`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _cast(builder, arguments[2], context.get_value_type(_Vector(array.dtype)))
        builder.store(vector, _pointer(context, builder, array, *arguments[:2]), align=4)

    return types.void(array, types.intp, vector), emit


def _masked(builder: Any, pointer: Any, count: Any, vector: Any = None) -> Any:
    """Load the first `count` lanes, or store those of `vector`, touching no memory beyond."""
    word = ir.IntType(32)
    lanes = pointer.type.pointee
    counts = _shuffle(builder, _repeat(builder, builder.trunc(count, word)), [0] * lanes.count)
    # The mask is `np.arange(LANES) < count`. LLVM has a built-in function for each action.
    mask = builder.icmp_signed("<", counts.type(list(range(lanes.count))), counts)
    if vector is None:
        action = "load"
        result = lanes
        operands = [pointer, word(4), mask, lanes(None)]
    else:
        action = "store"
        result = ir.VoidType()
        operands = [vector, pointer, word(4), mask]
    bits = 64 if lanes.element == ir.DoubleType() else 32
    name = f"llvm.masked.{action}.v{lanes.count}f{bits}.p0"
    signature = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def _store_first(builder: Any, pointer: Any, count: Any, vector: Any) -> None:
    """Store the first `count` lanes, in halves, since masked stores are slow on some processors."""
    half = LANES // 2
    for start in (0, half):
        part = _shuffle(builder, vector, list(range(start, start + half)))
        halves = builder.bitcast(pointer, part.type.as_pointer())
        place = builder.gep(halves, [count.type(start // half)])
        left = builder.sub(count, count.type(start))
        with builder.if_else(builder.icmp_signed(">=", left, count.type(half))) as (whole, other):
            with whole:
                builder.store(part, place, align=4)
            with other, builder.if_then(builder.icmp_signed(">", left, count.type(0))):
                _masked(builder, place, left, part)


def _in_row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit `read` or `write`, on as many lanes as are left in the row."""
    matrix, row, column, *vector = arguments
    kind = signature.args[0]
    width = builder.extract_value(context.make_array(kind)(context, builder, matrix).shape, 1)
    offset = builder.add(builder.mul(row, width), column)
    count = builder.sub(width, column)
    pointer = _pointer(context, builder, kind, matrix, offset)
    if not vector:
        return _masked(builder, pointer, count)
    return _store_first(builder, pointer, count, _cast(builder, vector[0], pointer.type.pointee))


@intrinsic
def load_first(typing: Any, array: Any, offset: Any, count: Any) -> Any:
    """Load up to `count` numbers from `offset` on, with zeros in the other lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _masked(builder, _pointer(context, builder, array, *arguments[:2]), arguments[2])

    return _Vector(array.dtype)(array, types.intp, types.intp), emit


@intrinsic
def read(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Load `matrix[row, column : column + LANES]`, with zeros beyond the row's end."""
    signature = _Vector(matrix.dtype)(matrix, types.intp, types.intp)
    return (signature, _in_row) if matrix.layout == "C" else None


@intrinsic
def write(typing: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Any:
    """Set `matrix[row, column : column + LANES]`, as far as the row's end."""

    signature = types.void(matrix, types.intp, types.intp, vector)
    return (signature, _in_row) if matrix.layout == "C" else None


@intrinsic
def broadcast(typing: Any, like: Any, number: Any) -> Any:
    """Put `number` in every lane, in the precision of the array `like`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeat(builder, arguments[1])

    return _Vector(like.dtype)(like, like.dtype), emit


@intrinsic
def spread(typing: Any, array: Any, offset: Any) -> Any:
    """Put the number at `offset` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return _repeat(builder, builder.load(builder.gep(data, [arguments[1]])))

    return _Vector(array.dtype)(array, types.intp), emit


@intrinsic
def lane_sum(typing: Any, vector: Any) -> Any:
    """Sum the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(_halve(builder, arguments[0], 1), ir.IntType(32)(0))

    return vector.dtype(vector), emit


@intrinsic
def store_sums(typing: Any, array: Any, offset: Any, vectors: Any) -> Any:
    """Write the `lane_sum` of each of four vectors from `offset` on, at half the cost."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def fold(left: Any, right: Any, step: int) -> Any:
            # Neighbouring runs of `step` lanes are added, and the two vectors' sums interleaved.
            picks = []
            for lane in range(LANES):
                run, within = divmod(lane, step)
                pair, from_right = divmod(run, 2)
                picks.append(2 * pair * step + within + from_right * LANES)
            masks = (
                ir.VectorType(ir.IntType(32), LANES)([k + n for k in picks]) for n in (0, step)
            )
            return builder.fadd(*(builder.shuffle_vector(left, right, mask) for mask in masks))

        a, b, c, d = cgutils.unpack_tuple(builder, arguments[2])
        # After the folds the lanes hold partial sums of a, b, c, d, a, b, c, d, and so on.
        sums = _halve(builder, fold(fold(a, b, 1), fold(c, d, 1), 2), 4)
        pointer = _pointer(context, builder, array, *arguments[:2])
        builder.store(sums, builder.bitcast(pointer, sums.type.as_pointer()), align=4)

    return types.void(array, types.intp, vectors), emit


@intrinsic
def locate(typing: Any, keys: Any, entry: Any, starts: Any, width: Any) -> Any:
    """Find the offsets `(starts[j] + keys[entry, j]) * width` of an entry's rows in a table.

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
    """Multiply the table's rows at `offsets`, from `column` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = None
        for offset in cgutils.unpack_tuple(builder, arguments[1]):
            row = _load(context, builder, table, arguments[0], builder.add(offset, arguments[2]))
            product = row if product is None else builder.fmul(product, row, flags=_FLAGS)
        return product

    return _Vector(table.dtype)(table, offsets, types.intp), emit
