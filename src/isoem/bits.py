"""Machine-level helpers for kernels: unaligned little-endian loads, byte search, bit counts and hashing."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from isoem.jit import inline

AHEAD = 8  # how many steps of a loop a prefetch runs ahead
LOW_BITS = 0x5555555555555555  # one for each base, where a word holds them two bits each
wide = cast(Callable[[Any], int], np.int64)  # in a kernel, int() keeps the width of a field


def _address(context: Any, builder: Any, array_type: Any, array: Any, at: Any, size: Any) -> Any:
    """The address of `size` bytes of a byte array, checked when numba's bounds checks are on."""
    fields = context.make_array(array_type)(context, builder, array)
    if config.BOUNDSCHECK:
        past = builder.add(fields.nitems, at.type(1))
        cgutils.do_boundscheck(context, builder, at, past)
        cgutils.do_boundscheck(context, builder, builder.add(at, size), past)
    return builder.gep(fields.data, [at])


def _loader(width: int, signed: bool) -> Any:
    @intrinsic
    def load(_: Any, data: Any, at: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            address = _address(context, builder, signature.args[0], args[0], args[1], args[1].type(width // 8))
            value = builder.load(builder.bitcast(address, ir.IntType(width).as_pointer()), align=1)
            return value if width == 64 else (builder.sext if signed else builder.zext)(value, ir.IntType(64))

        return types.int64(data, types.int64), generate

    return load


# Each is called as load(bytes, offset) and gives an int64.
load_u8, load_u16, load_u32 = (_loader(width, signed=False) for width in (8, 16, 32))
load_i8, load_i16, load_i32, load_i64 = (_loader(width, signed=True) for width in (8, 16, 32, 64))


@intrinsic
def find_byte(_: Any, data: Any, byte: Any, start: Any, end: Any) -> Any:
    """The first offset of `byte` in data[start:end], or `end`. Needs start <= end."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, byte, start, end = args
        size = builder.sub(end, start)
        address = _address(context, builder, signature.args[0], array, start, size)
        prototype = ir.FunctionType(address.type, [address.type, byte.type, size.type])
        found = builder.call(cgutils.get_or_insert_function(builder.module, prototype, "memchr"), [address, byte, size])
        distance = builder.sub(builder.ptrtoint(found, size.type), builder.ptrtoint(address, size.type))
        return builder.select(cgutils.is_null(builder, found), end, builder.add(start, distance))

    return types.int64(data, types.int32, types.int64, types.int64), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring array[index] into the cache. Any index is safe, since nothing is read."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        fields, word = context.make_array(signature.args[0])(context, builder, args[0]), ir.IntType(32)
        offset = builder.mul(args[1], builder.extract_value(fields.strides, 0))
        address = builder.gep(builder.bitcast(fields.data, cgutils.voidptr_t), [offset])
        prototype = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        fetch = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        builder.call(fetch, [address, word(0), word(3), word(1)])  # for reading, into all levels, as data
        return context.get_dummy_value()

    return types.none(array, types.int64), generate


@intrinsic
def call_c(_: Any, function: Any, arguments: Any) -> Any:
    """Call the C function at an address, which takes a tuple's int64 words and gives an int."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = cgutils.unpack_tuple(builder, args[1])
        prototype = ir.FunctionType(ir.IntType(32), [word.type for word in words])
        return builder.call(builder.inttoptr(args[0], prototype.as_pointer()), words)

    return types.int32(types.int64, types.UniTuple(types.int64, len(arguments))), generate


@intrinsic
def count_ones(_: Any, value: Any) -> Any:
    return types.int64(types.int64), lambda _context, builder, _signature, args: builder.ctpop(args[0])


@inline
def shift_down(value: int, places: int) -> int:
    """A right shift that fills with zeros."""
    return np.int64(np.uint64(value) >> np.uint64(places))  # type: ignore[return-value]


@inline
def mix(state: int, value: int) -> int:
    """Fold a value into a 64-bit hash, with the finaliser of SplitMix64."""
    x = (np.uint64(state) ^ np.uint64(value)) + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(x ^ (x >> np.uint64(31)))  # type: ignore[return-value]


@inline
def hash_bytes(data: np.ndarray, start: int, end: int) -> int:
    state = mix(0, end - start)
    while start + 8 <= end:
        state = mix(state, load_i64(data, start))
        start += 8
    last = 0
    for at in range(start, end):
        last = last << 8 | load_u8(data, at)
    return mix(state, last)


@inline
def same_bytes(data: np.ndarray, a: int, b: int, size: int) -> bool:
    """Whether `size` bytes are equal at two offsets, of which `b` is the later. False if they run past the data."""
    if b + size > len(data):
        return False
    different = 0
    for at in range(0, size - 7, 8):
        different |= load_i64(data, a + at) ^ load_i64(data, b + at)
    for at in range(size & ~7, size):
        different |= load_u8(data, a + at) ^ load_u8(data, b + at)
    return not different


@inline
def is_digit(byte: int) -> bool:
    return 48 <= byte <= 57
