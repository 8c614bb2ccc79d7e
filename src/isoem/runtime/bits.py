"""Machine-level helpers for kernels: unaligned little-endian loads, byte search, prefetch, bit counts and hashing.

The file decoders use them most. Only compiled code can call them, not Python.

An `@intrinsic` is numba's way to emit LLVM instructions directly. It is called without its first parameter, and returns
its signature with a function that generates the code.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from isoem.runtime.jit import inline

PREFETCH_AHEAD = 8  # steps of a loop by which a prefetch runs ahead, so that the memory has time to arrive
LOW_BITS = 0x5555555555555555  # the lower bit of each base, where a word holds 32 bases of two bits each

_WORD_BYTES = 8  # of an int64
_ASCII_ZERO = ord("0")
_ASCII_NINE = ord("9")

# The arguments of llvm.prefetch.
_FOR_READING = 0
_KEEP_IN_ALL_CACHES = 3
_DATA_CACHE = 1

# The constants of the SplitMix64 generator.
_SPLITMIX_INCREMENT = 0x9E3779B97F4A7C15
_SPLITMIX_FIRST_MULTIPLIER = 0xBF58476D1CE4E5B9
_SPLITMIX_SECOND_MULTIPLIER = 0x94D049BB133111EB

# wide(x) is x as an int64. In a kernel, int(x) would keep the width of a narrower field.
wide = cast(Callable[[Any], int], np.int64)


def _address(context: Any, builder: Any, array_type: Any, array: Any, at: Any, size: Any) -> Any:
    """The address of the `size` bytes from offset `at` of a byte array, checked when numba's bounds checks are on."""
    fields = context.make_array(array_type)(context, builder, array)
    if config.BOUNDSCHECK:
        limit = builder.add(fields.nitems, at.type(1))  # an offset may equal the length, as the end of a range does
        cgutils.do_boundscheck(context, builder, at, limit)
        cgutils.do_boundscheck(context, builder, builder.add(at, size), limit)
    return builder.gep(fields.data, [at])


def _loader(width: int, signed: bool) -> Any:
    """An intrinsic that reads an integer of `width` bits at any offset of a byte array, as an int64."""

    @intrinsic
    def load(_: Any, data: Any, at: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            array, offset = args
            n_bytes = offset.type(width // 8)
            address = _address(context, builder, signature.args[0], array, offset, n_bytes)
            value = builder.load(builder.bitcast(address, ir.IntType(width).as_pointer()), align=1)
            if width == 64:
                return value
            extend = builder.sext if signed else builder.zext
            return extend(value, ir.IntType(64))

        return types.int64(data, types.int64), generate

    return load


# Each is called as load(bytes, offset) and gives an int64.
load_u8 = _loader(8, signed=False)
load_u16 = _loader(16, signed=False)
load_u32 = _loader(32, signed=False)
load_i8 = _loader(8, signed=True)
load_i16 = _loader(16, signed=True)
load_i32 = _loader(32, signed=True)
load_i64 = _loader(64, signed=True)


@intrinsic
def find_byte(_: Any, data: Any, byte: Any, start: Any, end: Any) -> Any:
    """The first offset of `byte` in data[start:end], or `end` if there is none. Needs start <= end."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, byte, start, end = args
        size = builder.sub(end, start)
        address = _address(context, builder, signature.args[0], array, start, size)
        prototype = ir.FunctionType(address.type, [address.type, byte.type, size.type])
        memchr = cgutils.get_or_insert_function(builder.module, prototype, "memchr")
        found = builder.call(memchr, [address, byte, size])
        distance = builder.sub(builder.ptrtoint(found, size.type), builder.ptrtoint(address, size.type))
        return builder.select(cgutils.is_null(builder, found), end, builder.add(start, distance))

    return types.int64(data, types.int32, types.int64, types.int64), generate


@intrinsic
def copy_bytes(_: Any, source: Any, start: Any, out: Any, out_start: Any, size: Any) -> Any:
    """Copy source[start:start + size] to another byte array, from `out_start` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, start, out, out_start, size = args
        origin = _address(context, builder, signature.args[0], source, start, size)
        destination = _address(context, builder, signature.args[2], out, out_start, size)
        cgutils.raw_memcpy(builder, destination, origin, size, 1)
        return context.get_dummy_value()

    return types.none(source, types.int64, out, types.int64, types.int64), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring array[index] into the cache. Any index is safe, since nothing is read."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, index = args
        fields = context.make_array(signature.args[0])(context, builder, array)
        offset = builder.mul(index, builder.extract_value(fields.strides, 0))
        address = builder.gep(builder.bitcast(fields.data, cgutils.voidptr_t), [offset])
        int32 = ir.IntType(32)
        prototype = ir.FunctionType(ir.VoidType(), [address.type, int32, int32, int32])
        fetch = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        builder.call(fetch, [address, int32(_FOR_READING), int32(_KEEP_IN_ALL_CACHES), int32(_DATA_CACHE)])
        return context.get_dummy_value()

    return types.none(array, types.int64), generate


@intrinsic
def call_c(_: Any, function: Any, arguments: Any) -> Any:
    """Call the C function at the address `function` with a tuple of int64 `arguments`, and return its C int."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, packed_words = args
        words = cgutils.unpack_tuple(builder, packed_words)
        prototype = ir.FunctionType(ir.IntType(32), [word.type for word in words])
        return builder.call(builder.inttoptr(address, prototype.as_pointer()), words)

    return types.int32(types.int64, types.UniTuple(types.int64, len(arguments))), generate


@intrinsic
def count_ones(_: Any, value: Any) -> Any:
    """The number of bits that are set in an int64."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.int64), generate


@inline
def shift_down(value: int, places: int) -> int:
    """An int64 shifted right and filled with zeros, where `>>` would fill with its sign."""
    return np.int64(np.uint64(value) >> np.uint64(places))  # type: ignore[return-value]


@inline
def mix(state: int, value: int) -> int:
    """The 64-bit hash `state` with `value` folded in, by the finaliser of SplitMix64. The shifts are its own too."""
    x = (np.uint64(state) ^ np.uint64(value)) + np.uint64(_SPLITMIX_INCREMENT)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(_SPLITMIX_FIRST_MULTIPLIER)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(_SPLITMIX_SECOND_MULTIPLIER)
    return np.int64(x ^ (x >> np.uint64(31)))  # type: ignore[return-value]


@inline
def hash_bytes(data: np.ndarray, start: int, end: int) -> int:
    """A 64-bit hash of data[start:end]: of its length, its whole words, and the bytes that are left."""
    state = mix(0, end - start)
    while start + _WORD_BYTES <= end:
        state = mix(state, load_i64(data, start))
        start += _WORD_BYTES
    tail = 0
    for at in range(start, end):
        tail = tail << 8 | load_u8(data, at)
    return mix(state, tail)


@inline
def same_bytes(data: np.ndarray, a: int, b: int, size: int) -> bool:
    """Whether `size` bytes are equal at two offsets, of which `b` is the later. False if they run past the data."""
    if b + size > len(data):
        return False
    different = 0  # the bits that differ are gathered without a branch, for speed
    for at in range(0, size - (_WORD_BYTES - 1), _WORD_BYTES):
        different |= load_i64(data, a + at) ^ load_i64(data, b + at)
    whole_words_end = size & ~(_WORD_BYTES - 1)
    for at in range(whole_words_end, size):
        different |= load_u8(data, a + at) ^ load_u8(data, b + at)
    return not different


@inline
def is_digit(byte: int) -> bool:
    return _ASCII_ZERO <= byte <= _ASCII_NINE
