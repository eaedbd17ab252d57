"""The Triton code that is the same for every tape: reading inputs, writing outputs, and sums.

An item is one simulation of one row, and a tile is LANES consecutive items. A program is one warp,
so a lane is a thread, and a thread reads only the slots that it wrote.
"""

import triton
import triton.language as tl

from ..._uniforms import HASH_INCREMENT, HASH_ROUNDS
from .._backend import LEAST_FINITE_SHARE

# Kinds of source.
STORED, INDEXED, HASHED, HASHED_ANTITHETIC = (tl.constexpr(kind) for kind in range(4))
_LEAST_SHARE = tl.constexpr(LEAST_FINITE_SHARE)
_INCREMENT = tl.constexpr(HASH_INCREMENT)
(_SHIFT_1, _FACTOR_1), (_SHIFT_2, _FACTOR_2), (_SHIFT_3, _) = (
    map(tl.constexpr, each) for each in HASH_ROUNDS
)


@triton.jit(noinline=True)
def read_source(
    slots: tl.tensor,
    first: tl.tensor,
    stop: tl.tensor,
    n_sim: tl.tensor,
    values: tl.tensor,
    index: tl.tensor,
    kind: tl.tensor,
    row_stride: tl.tensor,
    simulation_stride: tl.tensor,
    count: tl.tensor,
    LANES: tl.constexpr,
) -> None:
    """Fill `count` slots. `index` holds the rows to read, or the keys to hash."""
    lane = tl.arange(0, LANES)
    item = tl.minimum(first + lane, stop - 1)  # spare lanes repeat the last item
    row = item // n_sim
    simulation = item - row * n_sim
    if kind != STORED:
        row = tl.load(index + row)
    if kind < HASHED:
        position = tl.full([], 0, tl.int64)
        origin = values + row * row_stride + simulation * simulation_stride
        while position < count:
            number = tl.load(origin + position).to(slots.dtype.element_ty)
            tl.store(slots + position * LANES + lane, number)
            position += 1
    else:
        _hash(slots + lane, row, simulation, (kind == HASHED_ANTITHETIC).to(tl.int64), count)


@triton.jit
def _hash(
    own: tl.tensor, key: tl.tensor, simulation: tl.tensor, paired: tl.tensor, count: tl.tensor
) -> None:
    """The uniforms of `_uniforms`, to the bit. `paired` is 1 or 0, and 1 - u flips the bits."""
    flips = (0 - (simulation & paired)) ^ (tl.full(key.shape, 1, tl.int64) << 63)
    increment = tl.full(key.shape, _INCREMENT, tl.int64)
    state = key + (simulation >> paired) * count * increment
    position = tl.full([], 0, tl.int64)
    while position < count:
        state += increment
        bits = state.to(tl.uint64)
        bits = (bits ^ (bits >> _SHIFT_1)) * tl.full(key.shape, _FACTOR_1, tl.int64).to(tl.uint64)
        bits = (bits ^ (bits >> _SHIFT_2)) * tl.full(key.shape, _FACTOR_2, tl.int64).to(tl.uint64)
        bits = bits ^ (bits >> _SHIFT_3) ^ flips.to(tl.uint64)
        # The leading bits, then a one: the midpoints of a grid.
        if own.dtype.element_ty == tl.float64:
            u = ((bits >> 11) | 1).to(tl.float64) * 2.0**-53
        else:
            u = ((bits >> 40) | 1).to(tl.float32) * 2.0**-24
        tl.store(own + position * key.shape[0], u)
        position += 1


@triton.jit(noinline=True)
def write_outputs(
    slots: tl.tensor,
    first: tl.tensor,
    start: tl.tensor,
    stop: tl.tensor,
    results: tl.tensor,
    outputs: tl.tensor,
    n_outputs: tl.tensor,
    LANES: tl.constexpr,
) -> None:
    """From the slots that `outputs` lists, to results (stop - start, n_outputs)."""
    lane = tl.arange(0, LANES)
    line, live = results + (first - start + lane) * n_outputs, first + lane < stop
    position = tl.full([], 0, tl.int64)
    while position < n_outputs:
        tl.store(line + position, tl.load(slots + tl.load(outputs + position) + lane), live)
        position += 1


def sum_rows(
    lines: tl.tensor,
    results: tl.tensor,
    n_rows: tl.tensor,
    n_sim: tl.tensor,
    n: tl.tensor,
    MOMENTS: tl.constexpr,
    ENTRIES: tl.constexpr,
    SIMULATIONS: tl.constexpr,
) -> None:
    """From lines (n_rows, n_sim, n + 1) that end in a flag, to the results of a `Reduction`.

    Each entry of the results is summed on its own, in double precision, in an order that depends
    on n_sim alone. A covariance takes the corrected two passes of Chan, Golub and LeVeque (1983).
    """
    length = n + 1
    if MOMENTS:
        length += n * n
    entry = tl.program_id(0).to(tl.int64) * ENTRIES + tl.arange(0, ENTRIES)
    row = tl.minimum(entry // length, n_rows - 1)
    place = entry % length
    pair = tl.maximum(place - n - 1, 0)
    left, right = pair // tl.maximum(n, 1), pair % tl.maximum(n, 1)
    i = tl.where(place <= n, place, tl.minimum(left, right))[:, None]
    j = tl.where(place <= n, place, tl.maximum(left, right))[:, None]
    step = tl.arange(0, SIMULATIONS)[None, :].to(tl.int64)
    origin = lines + (row[:, None] * n_sim + step) * (n + 1)

    zero = tl.full([ENTRIES, SIMULATIONS], 0, tl.float64)
    counts, sums_i, sums_j = zero, zero, zero
    done = tl.full([], 0, tl.int64)
    while done < n_sim:
        line = origin + done * (n + 1)
        kept = tl.load(line + n, done + step < n_sim, other=1) == 0
        counts += kept.to(tl.float64)
        sums_i += tl.load(line + i, kept, other=0).to(tl.float64)
        if MOMENTS:
            sums_j += tl.load(line + j, kept, other=0).to(tl.float64)
        done += SIMULATIONS
    count = tl.sum(counts, 1)
    value = tl.sum(sums_i, 1) / count

    if MOMENTS:
        mean_i, mean_j = value[:, None], (tl.sum(sums_j, 1) / count)[:, None]
        products, sums_i, sums_j = zero, zero, zero
        done = tl.full([], 0, tl.int64)
        while done < n_sim:
            line = origin + done * (n + 1)
            kept = tl.load(line + n, done + step < n_sim, other=1) == 0
            a = tl.where(kept, tl.load(line + i, kept, other=0).to(tl.float64) - mean_i, zero)
            b = tl.where(kept, tl.load(line + j, kept, other=0).to(tl.float64) - mean_j, zero)
            products, sums_i, sums_j = tl.fma(a, b, products), sums_i + a, sums_j + b
            done += SIMULATIONS
        shift = tl.sum(sums_i, 1) / count
        covariance = (tl.sum(products, 1) - shift * tl.sum(sums_j, 1)) / (count - 1)
        value = tl.where(place < n, value + shift, covariance)
    else:
        least = tl.full([ENTRIES], _LEAST_SHARE, tl.float64) * n_sim
        value = tl.where(count < least, float("nan"), value)
    value = tl.where(place == n, count, value)
    tl.store(results + entry, value.to(results.dtype.element_ty), entry < n_rows * length)
