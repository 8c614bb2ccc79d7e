"""Small array tools that every stage uses: ragged rows, sorting, and bytes as an array.

Ragged data, whose rows differ in length, are held flat with `bounds`: row i is values[bounds[i]:bounds[i + 1]].
"""

import numpy as np

from isoem.runtime.jit import inline, kernel

_SHORT_RUN = 24  # keys; up to here insertion sort beats heap sort
_DIGIT_BITS = 11  # that one pass of the radix sort orders by; its 2,048 counters take 16 kB
_N_DIGITS = 1 << _DIGIT_BITS  # the values that a digit can have
_PACKED_BITS = 63  # of an int64, without its sign
_HASH_BITS = 64
_LEADING_HASH_BITS = 3 * _DIGIT_BITS  # three passes, after which few hashes are still tied


def bounds_of(sizes: np.ndarray) -> np.ndarray:
    """The bounds (int64, one more than there are rows) of rows with these sizes, laid end to end from 0."""
    bounds = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=bounds[1:])
    return bounds


def row_of_each(bounds: np.ndarray) -> np.ndarray:
    """For each value, the row (int32) that it is in."""
    return np.repeat(np.arange(len(bounds) - 1, dtype=np.int32), np.diff(bounds))


def counted_from(first: np.ndarray | int, bounds: np.ndarray) -> np.ndarray:
    """Rows (int64) that each count up from their `first`."""
    return np.repeat(first - bounds[:-1], np.diff(bounds)) + np.arange(bounds[-1])


def take_rows(bounds: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of the chosen rows laid end to end, and the old index of each of their values."""
    starts = bounds[rows]
    new_bounds = bounds_of(bounds[rows + 1] - starts)
    return new_bounds, counted_from(starts, new_bounds)


def joined_records(parts: list[np.ndarray]) -> np.ndarray:
    """A new array with the records of one or more parts. They are copied as bytes, which is many times as fast."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)


def run_starts(*columns: np.ndarray) -> np.ndarray:
    """A mask of where runs of equal values start: place 0, and wherever any column differs from the place before."""
    is_start = np.zeros(len(columns[0]), bool)
    is_start[:1] = True
    for column in columns:
        is_start[1:] |= column[1:] != column[:-1]
    return is_start


def distinct(values: np.ndarray) -> np.ndarray:
    """The distinct values, ascending: as np.unique, which takes several times as long."""
    ordered = np.sort(values, axis=None)
    return ordered[run_starts(ordered)]


def merged(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The intervals, in order, that are left when those that overlap are joined."""
    order = np.argsort(starts, kind="stable")
    starts = starts[order]
    furthest = np.maximum.accumulate(ends[order])
    is_first = np.ones(len(starts), bool)
    is_first[1:] = starts[1:] >= furthest[:-1]
    return starts[is_first], furthest[np.roll(is_first, -1)]


def numbered(hashes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct hashes as they first come. Returns each number's first place, and each place's number."""
    firsts = np.empty(len(hashes), np.int64)
    numbers = np.empty(len(hashes), np.int32)
    table = np.zeros(1 << (2 * len(hashes)).bit_length(), np.int32)
    return firsts[: _number(hashes, table, firsts, numbers)], numbers


@kernel
def _number(hashes: np.ndarray, table: np.ndarray, firsts: np.ndarray, numbers: np.ndarray) -> int:
    """`table` has open addressing, and holds a hash's first place + 1, or 0. Returns how many hashes are distinct."""
    mask = len(table) - 1
    n_distinct = 0
    for at, own in enumerate(hashes):
        slot = np.uint64(own & mask)
        while table[slot] and hashes[table[slot] - 1] != own:
            slot = np.uint64(np.int64(slot) + 1 & mask)
        if table[slot]:
            numbers[at] = numbers[table[slot] - 1]
        else:
            table[slot] = at + 1
            firsts[n_distinct] = at
            numbers[at] = n_distinct
            n_distinct += 1
    return n_distinct


def joint_keys(*columns: np.ndarray) -> np.ndarray:
    """For each row of some columns of integers, one non-negative int64 that sorts as the row does."""
    keys = np.zeros(len(columns[0]), np.int64)
    for column in columns if len(keys) else ():
        values = column.astype(np.int64) - column.min()
        if int(keys.max()).bit_length() + int(values.max()).bit_length() > _PACKED_BITS:
            keys = np.unique(keys, return_inverse=True)[1]
            values = np.unique(values, return_inverse=True)[1]
        keys = keys * (values.max() + 1) + values
    return keys


@inline
def first_at_least(values: np.ndarray, value: int, low: int, high: int) -> int:
    """A binary search for kernels: the first place of the ascending values[low:high] with `value` or more."""
    while low < high:
        middle = (low + high) // 2
        if values[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


def stable_order(keys: np.ndarray) -> np.ndarray:
    """The indices that sort non-negative integers, with equal keys in their old order: a stable argsort.

    It is a radix sort of the keys, each with its index packed in below it. numpy's own sort takes several times as long
    on some processors, and is used only if the keys are few or too large to pack.
    """
    index_bits = len(keys).bit_length()
    key_bits = int(keys.max(initial=0)).bit_length()
    if key_bits + index_bits > _PACKED_BITS or len(keys) < _N_DIGITS:
        return np.argsort(keys, kind="stable")
    packed = keys.astype(np.int64)
    spare = np.empty(len(keys), np.int64)
    packed <<= index_bits
    packed |= np.arange(len(keys))
    for shift in range(index_bits, index_bits + key_bits, _DIGIT_BITS):
        _sort_by_digit(packed, shift, np.zeros(_N_DIGITS, np.int64), spare)
        packed, spare = spare, packed
    packed &= (1 << index_bits) - 1
    return packed


@kernel
def _sort_by_digit(values: np.ndarray, shift: int, places: np.ndarray, out: np.ndarray) -> None:
    """Copy `values` to `out`, stably sorted by the digit at bit `shift`. `places` is scratch: a 0 for each digit."""
    mask = _N_DIGITS - 1
    for value in values:
        places[value >> shift & mask] += 1
    # Turn each digit's count into the place in `out` where its values begin.
    total = 0
    for digit in range(len(places)):
        count = places[digit]
        places[digit] = total
        total += count
    for value in values:
        digit = value >> shift & mask
        out[np.uint64(places[digit])] = value  # unsigned for speed: no test for a negative index
        places[digit] += 1


def sorted_hashes(hashes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The int64 hashes in ascending order, and the old index of each. Equal hashes keep their order.

    They are sorted by their leading bits, which nearly always decide, and in full only if that was not enough.
    """
    sign_offset = 1 << (_LEADING_HASH_BITS - 1)  # makes the signed leading bits non-negative, in the same order
    order = stable_order((hashes >> (_HASH_BITS - _LEADING_HASH_BITS)) + sign_offset)
    hashes = hashes[order]
    if (hashes[1:] < hashes[:-1]).any():
        full_order = np.argsort(hashes, kind="stable")  # a merge sort, quick on what is nearly sorted
        return hashes[full_order], order[full_order]
    return hashes, order


def as_bytes(data: bytes | bytearray | memoryview) -> np.ndarray:
    """A uint8 view of the data. It is always read-only, so that kernels are compiled for one array type."""
    view = np.frombuffer(data, np.uint8)
    view.flags.writeable = False
    return view


@kernel
def sort_by_key(keys: np.ndarray, values: np.ndarray, size: int) -> None:
    """Sort the first `size` keys in place and move the values with them (both int64). Not stable."""
    if size <= _SHORT_RUN:
        _insertion_sort(keys, values, size)
    else:
        _heap_sort(keys, values, size)


@inline
def _insertion_sort(keys: np.ndarray, values: np.ndarray, size: int) -> None:
    for i in range(1, size):
        key = keys[i]
        value = values[i]
        at = i
        while at > 0 and keys[at - 1] > key:
            keys[at] = keys[at - 1]
            values[at] = values[at - 1]
            at -= 1
        keys[at] = key
        values[at] = value


@inline
def _heap_sort(keys: np.ndarray, values: np.ndarray, size: int) -> None:
    """Build a heap with the largest key on top, and then move the top to the end, again and again."""
    for root in range(size // 2 - 1, -1, -1):
        _sift_down(keys, values, root, size, keys[root], values[root])
    for last in range(size - 1, 0, -1):
        key = keys[last]
        value = values[last]
        keys[last] = keys[0]
        values[last] = values[0]
        _sift_down(keys, values, 0, last, key, value)


@inline
def _sift_down(keys: np.ndarray, values: np.ndarray, at: int, size: int, key: int, value: int) -> None:
    """Put a key and its value into the heap keys[:size], at the free place `at` or as far below it as they belong."""
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and keys[child + 1] > keys[child]:
            child += 1
        if keys[child] <= key:
            break
        keys[at] = keys[child]
        values[at] = values[child]
        at = child
    keys[at] = key
    values[at] = value
