"""Vector operations for kernels, each on a block of `LANES` consecutive values of an array.

They are written in LLVM's portable vector types, so they compile on any processor, and give the
same result on all. Nothing checks bounds: the array must hold the whole block.
"""

import math
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import DTypeLike, NDArray

Record = TypeVar("Record")

LANES = 64
TILE_ROWS, TILE_COLUMNS = 4, 32
WINDOW, WINDOW_SUMS = 5, 4
_I1, _I32, _I64 = ir.IntType(1), ir.IntType(32), ir.IntType(64)


def aligned(shape: int | tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Zeros that start on a cache line: a vector that straddles two costs twice the time."""
    size = shape if isinstance(shape, int) else math.prod(shape)
    memory = np.zeros(size + 64, dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + size].reshape(shape)


class _SameRecord(Protocol):
    def __call__(self, record: Record, /) -> Record: ...


class _Blocks:
    """Emits the loads, stores and shuffles of one operation."""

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

    def load(self, argument: int, start: Any) -> Any:
        return self.builder.load(self.address(argument, start), align=1)

    def store(self, block: Any, argument: int, start: Any) -> None:
        self.builder.store(block, self.address(argument, start, block.type.count), align=1)

    def shuffle(self, first: Any, second: Any, lanes: list[int]) -> Any:
        return self.builder.shuffle_vector(first, second, ir.VectorType(_I32, len(lanes))(lanes))

    def repeat(self, value: Any) -> Any:
        empty = ir.VectorType(value.type, LANES)(ir.Undefined)
        single = self.builder.insert_element(empty, value, _I32(0))
        return self.shuffle(single, single, [0] * LANES)

    def greater(self, first: Any, second: Any) -> Any:
        if isinstance(first.type.element, ir.IntType):
            return self.builder.icmp_signed(">", first, second)
        return self.builder.fcmp_ordered(">", first, second)

    def sort(self, starts: list[Any], lanes: int, runs: list[int]) -> None:
        """Bitonic networks: for each of `runs`, merge pairs of sorted runs of half that length.

        Each stage waits for the last, so several networks in step cost little more than one.
        Values stay in the lanes where a stage left them, and `places` tracks where they belong.
        """
        blocks = [self.builder.load(self.address(0, start, lanes), align=1) for start in starts]
        places = list(range(lanes))
        for run in runs:
            for partner in [run - 1, *(run >> power for power in range(2, run.bit_length()))]:
                pairs = [(lane, places.index(places[lane] ^ partner)) for lane in range(lanes)]
                pairs = [pair for pair in pairs if pair[0] < pair[1]]
                blocks = [self.larger_then_smaller(block, pairs) for block in blocks]
                places = [pick(places[a], places[b]) for pick in (min, max) for a, b in pairs]
        in_order = [places.index(place) for place in range(lanes)]
        for block, start in zip(blocks, starts, strict=True):
            self.store(self.shuffle(block, block, in_order), 0, start)

    def larger_then_smaller(self, block: Any, pairs: list[tuple[int, int]]) -> Any:
        first, second = (self.shuffle(block, block, [p[side] for p in pairs]) for side in (0, 1))
        greater, select = self.greater(first, second), self.builder.select
        larger, smaller = select(greater, first, second), select(greater, second, first)
        return self.shuffle(larger, smaller, list(range(2 * len(pairs))))


def _emit(result: Any, types: tuple[Any, ...], build: Callable[..., Any]) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = build(_Blocks(context, builder, signature, arguments), *arguments)
        return context.get_dummy_value() if value is None else value

    return result(*types), generate


def _above(typing: Any, values: Any, start: Any, bound: Any) -> Any:
    def build(blocks: _Blocks, _: Any, start: Any, bound: Any) -> Any:
        greater = blocks.greater(blocks.load(0, start), blocks.repeat(bound))
        return blocks.builder.bitcast(greater, _I64)

    return _emit(numba.int64, (values, numba.int64, values.dtype), build)


def _ahead(typing: Any, values: Any, start: Any, others: Any, other_start: Any, by: Any) -> Any:
    def build(blocks: _Blocks, _: Any, start: Any, __: Any, other_start: Any, by: Any) -> Any:
        lead = blocks.builder.sub(blocks.load(0, start), blocks.load(2, other_start))
        return blocks.builder.bitcast(blocks.greater(lead, blocks.repeat(by)), _I64)

    return _emit(numba.int64, (values, numba.int64, others, numba.int64, values.dtype), build)


def _sort_blocks(typing: Any, values: Any, start: Any, other_start: Any) -> Any:
    def build(blocks: _Blocks, _: Any, *starts: Any) -> None:
        blocks.sort(list(starts), LANES, [2**power for power in range(1, LANES.bit_length())])

    return _emit(numba.void, (values, numba.int64, numba.int64), build)


def _merge_blocks(typing: Any, values: Any, start: Any, other_start: Any) -> Any:
    def build(blocks: _Blocks, _: Any, *starts: Any) -> None:
        blocks.sort(list(starts), 2 * LANES, [2 * LANES])

    return _emit(numba.void, (values, numba.int64, numba.int64), build)


def _pack_bit_by_bit(values: Any, start: int, bound: int, packed: Any, count: int) -> int:
    bits = above(values, start, bound)
    while bits:
        packed[numba.uint64(count)] = values[numba.uint64(start + lowest_bit(bits))]
        count += 1
        bits &= bits - 1
    return count


def _compress(blocks: _Blocks, values: Any, chosen: Any) -> Any:
    return blocks.call("llvm.x86.avx512.mask.compress.v16i32", values, values, chosen)


def _compress_by_table(blocks: _Blocks, values: Any, chosen: Any) -> Any:
    """AVX2 cannot compress, but it can permute eight lanes in an order that is looked up."""
    builder, row = blocks.builder, ir.VectorType(_I32, 8)
    orders = [sorted(range(8), key=lambda lane: ~bits >> lane & 1) for bits in range(256)]
    constant = ir.ArrayType(row, 256)([row(order) for order in orders])
    table = blocks.context.insert_unique_const(builder.module, "chosen_lanes_first", constant)
    bits = builder.zext(builder.bitcast(chosen, ir.IntType(8)), _I64)
    order = builder.load(builder.gep(table, [_I64(0), bits]))
    return blocks.call("llvm.x86.avx2.permd", values, order)


def _pack_above(typing: Any, values: Any, start: Any, bound: Any, packed: Any, count: Any) -> Any:
    types = (values, numba.int64, numba.int32, packed, numba.int64)

    def build(blocks: _Blocks, _: Any, start: Any, bound: Any, __: Any, count: Any) -> Any:
        context, builder = blocks.context, blocks.builder
        if not blocks.has("avx2"):
            signature = numba.int64(*types)
            return context.compile_internal(builder, _pack_bit_by_bit, signature, blocks.arguments)
        width, compress = (16, _compress) if blocks.has("avx512f") else (8, _compress_by_table)
        block, bounds = blocks.load(0, start), blocks.repeat(bound)
        for first in range(0, LANES, width):
            some = blocks.shuffle(block, block, list(range(first, first + width)))
            chosen = blocks.greater(some, blocks.shuffle(bounds, bounds, [0] * width))
            blocks.store(compress(blocks, some, chosen), 3, count)
            bits = builder.zext(builder.bitcast(chosen, ir.IntType(width)), _I64)
            count = builder.add(count, builder.ctpop(bits))
        return count

    return _emit(numba.int64, types, build)


def _fill_block(typing: Any, values: Any, start: Any, value: Any) -> Any:
    def build(blocks: _Blocks, _: Any, start: Any, value: Any) -> None:
        blocks.store(blocks.repeat(value), 0, start)

    return _emit(numba.void, (values, numba.int64, values.dtype), build)


def _add_products(
    typing: Any, sums: Any, factors: Any, values: Any, row: Any, first: Any, column: Any, count: Any
) -> Any:
    def build(blocks: _Blocks, *arguments: Any) -> None:
        builder, (row, first, column, count) = blocks.builder, arguments[3:]
        widths = [builder.extract_value(blocks.array(argument).shape, 1) for argument in range(3)]

        def cell(argument: int, row: Any, column: Any, lanes: int) -> Any:
            start = builder.add(builder.mul(row, widths[argument]), column)
            return blocks.address(argument, start, lanes)

        rows = [builder.add(row, _I64(offset)) for offset in range(TILE_ROWS)]
        # The totals must fit the registers, so without AVX-512 the tile goes strip by strip.
        lanes = TILE_COLUMNS if blocks.has("avx512f") else 8
        for strip in (builder.add(column, _I64(skip)) for skip in range(0, TILE_COLUMNS, lanes)):
            targets = [cell(0, row, strip, lanes) for row in rows]
            totals = [cgutils.alloca_once_value(builder, builder.load(t, align=1)) for t in targets]
            with cgutils.for_range(builder, count) as loop:
                some = builder.load(cell(2, loop.index, strip, lanes), align=1)
                for row, total in zip(rows, totals, strict=True):
                    factor = builder.load(cell(1, row, builder.add(first, loop.index), 1), align=1)
                    product = builder.fmul(blocks.shuffle(factor, factor, [0] * lanes), some)
                    builder.store(builder.fadd(builder.load(total), product), total)
            for target, total in zip(targets, totals, strict=True):
                builder.store(builder.load(total), target, align=1)

    return _emit(numba.void, (sums, factors, values, *[numba.int64] * 4), build)


def _sum_windows(typing: Any, sums: Any, values: Any, starts: Any, first: Any, count: Any) -> Any:
    def build(blocks: _Blocks, _: Any, __: Any, starts: Any, first: Any, count: Any) -> None:
        builder, totals = blocks.builder, {}
        for lane in range(WINDOW_SUMS):
            for skip, size in ((0, WINDOW - 1), (WINDOW - 1, 1)):  # each fits a register
                zeros = ir.VectorType(ir.DoubleType(), size)([0.0] * size)
                totals[lane, skip, size] = cgutils.alloca_once_value(builder, zeros)
        with cgutils.for_range(builder, count) as loop:
            row = builder.add(first, builder.mul(loop.index, _I64(WINDOW_SUMS)))
            for (lane, skip, size), total in totals.items():
                start = builder.load(builder.gep(starts, [builder.add(row, _I64(lane))]))
                start = builder.add(builder.sext(start, _I64), _I64(skip))
                some = builder.load(blocks.address(1, start, size), align=1)
                builder.store(builder.fadd(builder.load(total), some), total)
        for (lane, skip, _), total in totals.items():
            blocks.store(builder.load(total), 0, _I64(lane * WINDOW + skip))

    return _emit(numba.void, (sums, values, starts, numba.int64, numba.int64), build)


def _unchecked(typing: Any, record: Any) -> Any:
    are_arrays = [isinstance(kind, numba.types.Array) for kind in record]
    kinds = [
        numba.types.CPointer(kind.dtype) if is_array else kind
        for kind, is_array in zip(record, are_arrays, strict=True)
    ]
    result = numba.types.BaseTuple.from_types(kinds, record.instance_class)

    def build(blocks: _Blocks, given: Any) -> Any:
        context, builder = blocks.context, blocks.builder
        fields = cgutils.unpack_tuple(builder, given)
        for place in np.flatnonzero(are_arrays):
            fields[place] = context.make_array(record[place])(context, builder, fields[place]).data
        return context.make_tuple(builder, result, fields)

    return _emit(result, (record,), build)


def _use_widest_vectors(typing: Any) -> Any:
    def build(blocks: _Blocks) -> None:
        # llvmlite's own `add` knows no attribute that has a value.
        set.add(blocks.builder.function.attributes, '"prefer-vector-width"="512"')

    return _emit(numba.void, (), build)


def _bit_count(typing: Any, bits: Any) -> Any:
    return _emit(numba.int64, (numba.int64,), lambda blocks, bits: blocks.builder.ctpop(bits))


def _highest_bit(typing: Any, bits: Any) -> Any:
    def build(blocks: _Blocks, bits: Any) -> Any:
        return blocks.builder.sub(_I64(63), blocks.builder.ctlz(bits, _I1(0)))

    return _emit(numba.int64, (numba.int64,), build)


def _lowest_bit(typing: Any, bits: Any) -> Any:
    return _emit(
        numba.int64, (numba.int64,), lambda blocks, bits: blocks.builder.cttz(bits, _I1(0))
    )


above: Callable[[Any, int, Any], int] = intrinsic(_above)
"""(values, start, bound): bit i says whether `values[start + i] > bound`."""
ahead: Callable[[Any, int, Any, int, int], int] = intrinsic(_ahead)
"""(values, start, others, other_start, by): bit i says whether the i-th integer leads by more."""
sort_blocks: Callable[[Any, int, int], None] = intrinsic(_sort_blocks)
"""(values, start, other_start): sort each of two blocks, the largest first."""
merge_blocks: Callable[[Any, int, int], None] = intrinsic(_merge_blocks)
"""(values, start, other_start): merge each of two sorted blocks with the sorted one after it."""
pack_above: Callable[[Any, int, int, Any, int], int] = intrinsic(_pack_above)
"""(values, start, bound, packed, count): append the int32s above the bound; give the new count.

It may write rubbish into the 16 places after that count."""
fill_block: Callable[[Any, int, Any], None] = intrinsic(_fill_block)
add_products: Callable[[Any, Any, Any, int, int, int, int], None] = intrinsic(_add_products)
"""(sums, factors, values, row, first, column, count): one tile of a matrix product.

For each k below `count`, in order, `sums[i, j] += factors[i, first + k] * values[k, j]`, over
`TILE_ROWS` of i from `row` and `TILE_COLUMNS` of j from `column`. All are C-ordered matrices."""
sum_windows: Callable[[Any, Any, Any, int, int], None] = intrinsic(_sum_windows)
"""(sums, values, starts, first, count): `WINDOW_SUMS` sums of windows of `WINDOW` floats, in step.

`sums[i, j]` becomes the sum, in the order of k below `count`, of `values[start + j]`, where `start`
is `starts[first + k * WINDOW_SUMS + i]`. The arrays are `unchecked`."""
unchecked: _SameRecord = intrinsic(_unchecked)
"""(record): the named tuple, with each contiguous array of numbers reduced to its address.

They can then only be indexed, as if flat, and from 0 up. To Numba an array is seven values, which
it copies at each call and each index: steps that are given addresses compile in half the time."""
use_widest_vectors: Callable[[], None] = intrinsic(_use_widest_vectors)
"""(): for the plain loops of the calling function. On Intel, LLVM would keep to half the width."""
bit_count: Callable[[int], int] = intrinsic(_bit_count)
highest_bit: Callable[[int], int] = intrinsic(_highest_bit)
lowest_bit: Callable[[int], int] = intrinsic(_lowest_bit)


@intrinsic  # type: ignore[untyped-decorator]
def multiply_add(typing_context: Any, first: Any, second: Any, third: Any) -> Any:
    """Return `first` × `second` + `third` for three floats, rounded once on every processor."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return numba.float64(numba.float64, numba.float64, numba.float64), emit
