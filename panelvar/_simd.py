"""Vectors for kernels: `LANES` numbers of one type, in registers, and operations on them.

`load` makes a vector. It has the operators of `_OPERATORS`, lane by lane, with a vector or a number
on the right. `>` gives an integer, with a bit for each lane.

All this is written in LLVM's portable vector types, so it compiles on any processor, and gives the
same result on all. Nothing checks bounds: an array must hold the whole vector.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

Record = TypeVar("Record")

LANES = 16
BLOCK = 64
"""The number of values that are sorted at once, and of the bits in a mask."""
WINDOW, WINDOW_SUMS = 5, 4
_I1, _I32, _I64 = ir.IntType(1), ir.IntType(32), ir.IntType(64)
# The builder's instruction for integers, and for floats.
_OPERATORS = {
    operator.add: ("add", "fadd"),
    operator.sub: ("sub", "fsub"),
    operator.mul: ("mul", "fmul"),
    operator.truediv: (None, "fdiv"),
    operator.and_: ("and_", None),
    operator.or_: ("or_", None),
    operator.xor: ("xor", None),
    operator.lshift: ("shl", None),
    operator.gt: (None, None),
}


def aligned(shape: int | tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Zeros that start on a cache line: a vector that straddles two costs twice the time."""
    size = shape if isinstance(shape, int) else math.prod(shape)
    memory = np.zeros(size + 64, dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + size].reshape(shape)


class _SameRecord(Protocol):
    def __call__(self, record: Record, /) -> Record: ...


class _Vector(numba.types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


class _Emitter:
    """Emits the instructions of one operation. Its methods refer to the arguments by number."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.context, self.builder = context, builder
        self.types, self.arguments = signature.args, arguments

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.context.codegen().magic_tuple()[2].split(",")

    def call(self, name: str, *vectors: Any) -> Any:
        """An LLVM intrinsic whose result has the type of its first argument."""
        kind = ir.FunctionType(vectors[0].type, [vector.type for vector in vectors])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, vectors)

    def array(self, argument: int) -> Any:
        structure = self.context.make_array(self.types[argument])
        return structure(self.context, self.builder, self.arguments[argument])

    def address(self, argument: int, start: Any, lanes: int = LANES) -> Any:
        is_array = isinstance(self.types[argument], numba.types.Array)
        data = self.array(argument).data if is_array else self.arguments[argument]
        vector = ir.VectorType(self.context.get_data_type(self.types[argument].dtype), lanes)
        return self.builder.bitcast(self.builder.gep(data, [start]), vector.as_pointer())

    def vector(self, argument: int, lanes: int = LANES) -> Any:
        """An argument as a vector. A number takes the first argument's type, in every lane."""
        value, kind = self.arguments[argument], self.types[argument]
        if isinstance(kind, _Vector):
            return value
        value = self.context.cast(self.builder, value, kind, self.types[0].dtype)
        empty = ir.VectorType(value.type, 1)(ir.Undefined)
        return self.shuffle(self.builder.insert_element(empty, value, _I32(0)), [0] * lanes)

    def shuffle(self, first: Any, lanes: Any, second: Any = None) -> Any:
        order = ir.VectorType(_I32, len(lanes))(list(lanes))
        return self.builder.shuffle_vector(first, first if second is None else second, order)

    def greater(self, first: Any, second: Any) -> Any:
        if isinstance(first.type.element, ir.IntType):
            return self.builder.icmp_signed(">", first, second)
        return self.builder.fcmp_ordered(">", first, second)

    def bits(self, lanes: Any) -> Any:
        return self.builder.zext(self.builder.bitcast(lanes, ir.IntType(lanes.type.count)), _I64)


def _emit(result: Any, types: tuple[Any, ...], build: Callable[..., Any]) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = build(_Emitter(context, builder, signature, arguments), *arguments)
        return context.get_dummy_value() if value is None else value

    return result(*types), generate


def _type_operator(function: Any, typing: Any) -> Any:
    def result(left: Any, right: Any) -> Any:
        if isinstance(left, _Vector) and (left == right or isinstance(right, numba.types.Number)):
            return numba.int64 if function is operator.gt else left
        return None

    return result


def _operate(function: Any, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    code = _Emitter(context, builder, signature, arguments)
    left, right = code.vector(0), code.vector(1)
    if function is operator.gt:
        return code.bits(code.greater(left, right))
    is_float = not isinstance(left.type.element, ir.IntType)
    return getattr(builder, str(_OPERATORS[function][is_float]))(left, right)


for _function in _OPERATORS:
    type_callable(_function)(partial(_type_operator, _function))
    lower_builtin(_function, _Vector, numba.types.Any)(partial(_operate, _function))


def _load(typing: Any, values: Any, start: Any) -> Any:
    def build(code: _Emitter, _: Any, start: Any) -> Any:
        return code.builder.load(code.address(0, start), align=1)

    return _emit(_Vector(values.dtype), (values, numba.int64), build)


def _store(typing: Any, values: Any, start: Any, vector: Any) -> Any:
    def build(code: _Emitter, _: Any, start: Any, __: Any) -> None:
        code.builder.store(code.vector(2), code.address(0, start), align=1)

    return _emit(numba.void, (values, numba.int64, vector), build)


def _convert(typing: Any, vector: Any, to: Any) -> Any:
    def build(code: _Emitter, value: Any, _: Any) -> Any:
        builder, target = code.builder, code.context.get_value_type(_Vector(to.dtype))
        if to.dtype.bitwidth == vector.dtype.bitwidth:
            return builder.bitcast(value, target)
        if to.dtype.bitwidth > vector.dtype.bitwidth:
            return builder.fpext(value, target)
        return (builder.trunc if to.dtype == numba.int8 else builder.fptrunc)(value, target)

    return _emit(_Vector(to.dtype), (vector, to), build)


def _smaller(typing: Any, first: Any, second: Any) -> Any:
    def build(code: _Emitter, *_: Any) -> Any:
        first, second = code.vector(0), code.vector(1)
        return code.builder.select(code.greater(first, second), second, first)

    return _emit(first, (first, second), build)


def _root(typing: Any, vector: Any) -> Any:
    return _emit(vector, (vector,), lambda code, value: code.call(f"llvm.sqrt.v{LANES}f64", value))


def _above(typing: Any, values: Any, start: Any, bound: Any) -> Any:
    def build(code: _Emitter, _: Any, start: Any, __: Any) -> Any:
        block = code.builder.load(code.address(0, start, BLOCK), align=1)
        return code.bits(code.greater(block, code.vector(2, BLOCK)))

    return _emit(numba.int64, (values, numba.int64, values.dtype), build)


class _Network:
    """Emits a bitonic sorting network on int32s, which it holds in rows of eight lanes.

    A stage compares the values whose places differ in one bit. Three bits of a place give its lane,
    and the others its row. Only rows are compared, so a bit of the lanes first changes roles with a
    bit of the rows. That takes one simple shuffle a row, on any processor.
    """

    def __init__(self, code: _Emitter, start: Any, size: int, lane_bits: list[int]) -> None:
        self.code, self.lane_bits, builder = code, lane_bits, code.builder
        self.addresses = [
            code.address(0, builder.add(start, _I64(i)), 8) for i in range(0, size, 8)
        ]
        places = [place for place in range(size) if not place & sum(lane_bits)]
        rows = (builder.load(address, align=1) for address in self.addresses)
        self.rows = dict(zip(places, rows, strict=True))  # by the place of the first lane

    def merge(self, run: int) -> None:
        """Merge each pair of sorted runs of this length."""
        select = self.code.builder.select
        for bit in (run >> shift for shift in range(run.bit_length())):
            if bit in self.lane_bits:
                # The bit that goes to the lanes is the one whose next stage is furthest off.
                row_bits = [place for place in self.rows if place.bit_count() == 1]
                self._exchange(bit, max(row_bits) if max(row_bits) > bit else min(row_bits))
            if bit == run:
                self._reverse_second_runs(run)
            for place in (place for place in self.rows if not place & bit):
                first, second = self.rows[place], self.rows[place | bit]
                greater = self.code.greater(first, second)
                self.rows[place] = select(greater, first, second)
                self.rows[place | bit] = select(greater, second, first)

    def store(self) -> None:
        self._exchange(self.lane_bits[2], 4)
        self._exchange(self.lane_bits[0], 1)
        self._exchange(self.lane_bits[0], 2)
        for place, row in self.rows.items():
            self.code.builder.store(row, self.addresses[place // 8], align=1)

    def _reverse_second_runs(self, run: int) -> None:
        flipped = sum(1 << number for number, bit in enumerate(self.lane_bits) if bit < run)
        lanes = [lane ^ flipped for lane in range(8)]
        for place, row in list(self.rows.items()):
            if place & run:
                self.rows[place ^ (run - 1) & ~sum(self.lane_bits)] = self.code.shuffle(row, lanes)

    def _exchange(self, lane_bit: int, row_bit: int) -> None:
        number = self.lane_bits.index(lane_bit)
        lanes = (
            [0, 2, 8, 10, 4, 6, 12, 14],
            [0, 1, 8, 9, 4, 5, 12, 13],
            [0, 1, 2, 3, 8, 9, 10, 11],
        )
        sides = {0: lanes[number], lane_bit: [lane + (1 << number) for lane in lanes[number]]}
        self.rows = {
            place | side: self.code.shuffle(row, order, self.rows[place | row_bit])
            for place, row in self.rows.items()
            for side, order in sides.items()
            if not place & row_bit
        }
        self.lane_bits.remove(lane_bit)
        self.lane_bits.insert(max(number, 1), row_bit)


def _sort_block(typing: Any, values: Any, start: Any) -> Any:
    def build(code: _Emitter, _: Any, start: Any) -> None:
        network = _Network(code, start, BLOCK, [8, 16, 32])
        for run in (1, 2, 4, 8, 16, 32):
            network.merge(run)
        network.store()

    return _emit(numba.void, (values, numba.int64), build)


def _merge_blocks(typing: Any, values: Any, start: Any) -> Any:
    def build(code: _Emitter, _: Any, start: Any) -> None:
        network = _Network(code, start, 2 * BLOCK, [1, 2, 4])
        network.merge(BLOCK)
        network.store()

    return _emit(numba.void, (values, numba.int64), build)


def _chosen_first(code: _Emitter, values: Any, chosen: Any) -> Any:
    """Move the chosen lanes to the front. AVX2 cannot, but it can permute by a table."""
    builder, row = code.builder, values.type
    if row.count == 1:
        return values
    if row.count == 16:
        return code.call("llvm.x86.avx512.mask.compress.v16i32", values, values, chosen)
    orders = [sorted(range(8), key=lambda lane: ~bits >> lane & 1) for bits in range(256)]
    constant = ir.ArrayType(row, 256)([row(order) for order in orders])
    table = code.context.insert_unique_const(builder.module, "chosen_lanes_first", constant)
    order = builder.load(builder.gep(table, [_I64(0), code.bits(chosen)]))
    return code.call("llvm.x86.avx2.permd", values, order)


def _pack_above(typing: Any, vector: Any, bound: Any, packed: Any, count: Any) -> Any:
    def build(code: _Emitter, vector: Any, _: Any, __: Any, count: Any) -> Any:
        builder, width = code.builder, 16 if code.has("avx512f") else 8 if code.has("avx2") else 1
        for first in range(0, LANES, width):
            some = code.shuffle(vector, range(first, first + width))
            chosen = code.greater(some, code.vector(1, width))
            builder.store(_chosen_first(code, some, chosen), code.address(2, count, width), align=1)
            count = builder.add(count, builder.ctpop(code.bits(chosen)))
        return count

    return _emit(numba.int64, (vector, numba.int32, packed, numba.int64), build)


def _prefetch(typing: Any, values: Any, index: Any) -> Any:
    def build(code: _Emitter, _: Any, index: Any) -> None:
        cell = code.builder.bitcast(code.address(0, index), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cell.type, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(code.builder.module, kind, "llvm.prefetch.p0")
        code.builder.call(function, [cell, _I32(0), _I32(2), _I32(1)])  # data to read, to level 2

    return _emit(numba.void, (values, numba.int64), build)


def _sum_windows(typing: Any, sums: Any, values: Any, starts: Any, first: Any, count: Any) -> Any:
    def build(code: _Emitter, _: Any, __: Any, starts: Any, first: Any, count: Any) -> None:
        builder, totals = code.builder, {}
        for lane in range(WINDOW_SUMS):
            for skip, size in ((0, WINDOW - 1), (WINDOW - 1, 1)):  # each fits a register
                zeros = ir.VectorType(ir.DoubleType(), size)([0.0] * size)
                totals[lane, skip, size] = cgutils.alloca_once_value(builder, zeros)
        with cgutils.for_range(builder, count) as loop:
            row = builder.add(first, builder.mul(loop.index, _I64(WINDOW_SUMS)))
            for (lane, skip, size), total in totals.items():
                start = builder.load(builder.gep(starts, [builder.add(row, _I64(lane))]))
                start = builder.add(builder.sext(start, _I64), _I64(skip))
                some = builder.load(code.address(1, start, size), align=1)
                builder.store(builder.fadd(builder.load(total), some), total)
        for (lane, skip, size), total in totals.items():
            builder.store(
                builder.load(total), code.address(0, _I64(lane * WINDOW + skip), size), align=1
            )

    return _emit(numba.void, (sums, values, starts, numba.int64, numba.int64), build)


def _unchecked(typing: Any, record: Any) -> Any:
    are_arrays = [isinstance(kind, numba.types.Array) for kind in record]
    kinds = [
        numba.types.CPointer(kind.dtype) if is_array else kind
        for kind, is_array in zip(record, are_arrays, strict=True)
    ]
    result = numba.types.BaseTuple.from_types(kinds, record.instance_class)

    def build(code: _Emitter, given: Any) -> Any:
        context, builder = code.context, code.builder
        fields = cgutils.unpack_tuple(builder, given)
        for place in np.flatnonzero(are_arrays):
            fields[place] = context.make_array(record[place])(context, builder, fields[place]).data
        return context.make_tuple(builder, result, fields)

    return _emit(result, (record,), build)


def _bit_count(typing: Any, bits: Any) -> Any:
    return _emit(numba.int64, (numba.int64,), lambda code, bits: code.builder.ctpop(bits))


def _highest_bit(typing: Any, bits: Any) -> Any:
    def build(code: _Emitter, bits: Any) -> Any:
        return code.builder.sub(_I64(63), code.builder.ctlz(bits, _I1(0)))

    return _emit(numba.int64, (numba.int64,), build)


def _lowest_bit(typing: Any, bits: Any) -> Any:
    return _emit(numba.int64, (numba.int64,), lambda code, bits: code.builder.cttz(bits, _I1(0)))


load: Callable[[Any, int], Any] = intrinsic(_load)
"""(values, start): the vector of the values from `start` on."""
store: Callable[[Any, int, Any], None] = intrinsic(_store)
"""(values, start, vector): write a vector of the values' type, or one number `LANES` times."""
convert: Callable[[Any, type], Any] = intrinsic(_convert)
"""(vector, type): floats of another precision, int8s, or the same bits as a type of equal width."""
smaller: Callable[[Any, Any], Any] = intrinsic(_smaller)
root: Callable[[Any], Any] = intrinsic(_root)
"""(vector): the square roots of float64s."""
above: Callable[[Any, int, Any], int] = intrinsic(_above)
"""(values, start, bound): over one block, bit i says whether `values[start + i] > bound`."""
sort_block: Callable[[Any, int], None] = intrinsic(_sort_block)
"""(values, start): sort a block of int32s, the largest first."""
merge_blocks: Callable[[Any, int], None] = intrinsic(_merge_blocks)
"""(values, start): merge a sorted block with the sorted one after it."""
pack_above: Callable[[Any, int, Any, int], int] = intrinsic(_pack_above)
"""(vector, bound, packed, count): append the int32s above the bound, and give the new count.

It may write rubbish into the `LANES` places after that count."""
prefetch: Callable[[Any, int], None] = intrinsic(_prefetch)
"""(values, index): begin to bring that value's line into the cache. Any index is safe."""
sum_windows: Callable[[Any, Any, Any, int, int], None] = intrinsic(_sum_windows)
"""(sums, values, starts, first, count): `WINDOW_SUMS` sums of windows of `WINDOW` floats, in step.

`sums[i, j]` becomes the sum, in the order of k below `count`, of `values[start + j]`, where `start`
is `starts[first + k * WINDOW_SUMS + i]`. The arrays are `unchecked`."""
unchecked: _SameRecord = intrinsic(_unchecked)
"""(record): the named tuple, with each contiguous array of numbers reduced to its address.

They can then only be indexed, as if flat, and from 0 up. To Numba an array is seven values, which
it copies at each call and each index: steps that are given addresses compile in half the time."""
bit_count: Callable[[int], int] = intrinsic(_bit_count)
highest_bit: Callable[[int], int] = intrinsic(_highest_bit)
lowest_bit: Callable[[int], int] = intrinsic(_lowest_bit)


@intrinsic  # type: ignore[untyped-decorator]
def multiply_add(typing_context: Any, first: Any, second: Any, third: Any) -> Any:
    """Return `first` × `second` + `third` for three floats, rounded once on every processor."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return numba.float64(numba.float64, numba.float64, numba.float64), emit
