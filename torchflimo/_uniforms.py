"""The fixed uniforms.

They are counter-based: a number is a SplitMix64 hash of the seed, a stream, the row's position and
its own position in the row. So any rows can be drawn on any device, in any order, with the same
result, and no global generator is touched.
"""

import functools
import math
import secrets
from enum import IntEnum
from numbers import Integral

import torch
from torch import Tensor

from ._devices import resolve_device, resolve_dtype

SCHEMES = ("independent", "antithetic", "latin-hypercube", "sobol")
_LARGEST_KEPT_PROBE = 2**17
_SOBOL_BITS = 30
_SOBOL_DIMENSIONS = 21201


class Stream(IntEnum):
    """One seed gives independent numbers for each purpose."""

    FIT = 0
    PILOT = 1
    STARTS = 2
    DATA = 3
    REPLICATES = 4
    SAMPLE = 5
    CHOICE = 6
    REFINEMENT = 16
    SUMMARIES = 22


class Branch(IntEnum):
    """One key gives further independent keys for each purpose.

    Indices from 0 up are spent on the key's own uniforms, so a branch counts down from its value,
    and has room until the next. The values determine results, and never change.
    """

    NEXT_STAGE = -1  # one key: a draw's starts, and after those its choice among roots
    CANDIDATES = -2  # the points among which a first start is chosen
    TRIAL_DRAWS = -100  # the draws that look for other modes


def draw_uniforms(
    n_restarts: int,
    n_sim: int,
    n_draw: int,
    *,
    seed: int | None = 0,
    scheme: str = "independent",
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
) -> Tensor:
    """Draw R of shape (n_restarts, n_sim, n_draw), strictly inside (0, 1).

    These are the uniforms that a fit with the same seed gives its first data set.

    Args:
        n_restarts: independent slices.
        n_sim: simulations in a slice.
        n_draw: uniforms that one simulation uses.
        seed: any integer, or None for a fresh one.
        scheme: how the simulations of a slice relate: "independent", "antithetic" (pairs u and
            1 - u), "latin-hypercube" or "sobol" (best with n_sim a power of two).
        device: where R is made; the CPU by default.
        dtype: torch.float64 or torch.float32.
    """
    for name, count in (("n_restarts", n_restarts), ("n_sim", n_sim), ("n_draw", n_draw)):
        check_count(name, count)
    check_scheme(scheme)
    device = resolve_device(device)
    restarts = torch.arange(n_restarts, device=device)
    keys = row_keys(resolve_seed(seed), Stream.FIT, torch.zeros_like(restarts), restarts)
    return uniforms(keys, n_sim, n_draw, resolve_dtype(dtype, device), scheme)


def check_count(name: str, count: object, least: int = 1) -> None:
    if isinstance(count, bool) or not isinstance(count, Integral) or int(count) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {count!r}.")


def check_scheme(scheme: str) -> None:
    if scheme not in SCHEMES:
        raise ValueError(f"There is no scheme {scheme!r}. Choose one of {SCHEMES}.")


def resolve_seed(seed: int | None) -> int:
    if seed is None:
        return secrets.randbits(53)
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise ValueError(f"seed must be an integer or None, not {seed!r}.")
    return int(seed)


def row_keys(seed: int, stream: Stream, datasets: Tensor, restarts: Tensor | int = 0) -> Tensor:
    """The int64 keys (B,) of the rows at these positions (B,)."""
    first = _mix((datasets + 1) * HASH_INCREMENT + _stream_key(seed, int(stream)))
    return subkeys(first, restarts)


@functools.lru_cache(maxsize=64)
def _stream_key(seed: int, stream: int) -> int:
    key = _mix(torch.tensor(_signed(seed * HASH_INCREMENT), device="cpu"))
    return int(subkeys(key, stream))


def subkeys(keys: Tensor, index: Tensor | int) -> Tensor:
    """Independent keys, one for each index; the arguments broadcast."""
    jump = (
        _signed((index + 1) * HASH_INCREMENT)
        if isinstance(index, int)
        else (index + 1) * HASH_INCREMENT
    )
    return _mix(keys + jump)


def branch_keys(keys: Tensor, branch: Branch, index: Tensor | int = 0) -> Tensor:
    """The keys at these positions of a branch; the arguments broadcast."""
    return subkeys(keys, int(branch) - index)


def uniforms(
    keys: Tensor, n_sim: int, n_draw: int, dtype: torch.dtype, scheme: str = "independent"
) -> Tensor:
    """The uniforms (B, n_sim, n_draw) of the rows with these keys (B,)."""
    if scheme == "antithetic":
        half = uniforms(keys, (n_sim + 1) // 2, n_draw, dtype)
        return torch.stack([half, 1 - half], 2).flatten(1, 2)[:, :n_sim].contiguous()
    counters = torch.arange(n_sim * n_draw, device=keys.device).view(n_sim, n_draw)
    bits = subkeys(keys[:, None, None], counters)
    if scheme == "sobol":
        # The leading bits are the Sobol point under a random digital shift; the rest stay random.
        points = _sobol_points(n_sim, n_draw).to(keys.device) << (64 - _SOBOL_BITS)
        trailing = (1 << (64 - _SOBOL_BITS)) - 1
        bits = ((points ^ bits[:, :1]) & ~trailing) | (bits & trailing)
    if scheme == "latin-hypercube":
        strata = subkeys(bits, 0).argsort(1)
        return inside_unit((strata + _to_unit(bits, dtype)) / n_sim)
    return _to_unit(bits, dtype)


def probe_uniforms(shape: tuple[int, int, int], like: Tensor, stream: Stream) -> Tensor:
    """Uniforms of this shape for trying out a simulator; the same in every call."""
    kept = _kept_probe if math.prod(shape) <= _LARGEST_KEPT_PROBE else _probe
    return kept(shape, like.device, like.dtype, stream).clone()


def _probe(
    shape: tuple[int, int, int], device: torch.device, dtype: torch.dtype, stream: Stream
) -> Tensor:
    return uniforms(row_keys(0, stream, torch.arange(shape[0], device=device)), *shape[1:], dtype)


_kept_probe = functools.lru_cache(maxsize=16)(_probe)


def inside_unit(u: Tensor) -> Tensor:
    """Undo any rounding to 0 or 1."""
    margin = torch.finfo(u.dtype).eps / 2
    return u.clamp(margin, 1 - margin)


def _signed(value: int) -> int:
    return (value + 2**63) % 2**64 - 2**63


# SplitMix64 (Steele, Lea and Flood 2014): its increment, and each round's shift and multiplier.
HASH_INCREMENT = _signed(0x9E3779B97F4A7C15)
HASH_ROUNDS = ((30, _signed(0xBF58476D1CE4E5B9)), (27, _signed(0x94D049BB133111EB)), (31, 1))


def _mix(bits: Tensor) -> Tensor:
    """SplitMix64's finaliser, in place. The masks make PyTorch's signed shifts logical."""
    scratch = torch.empty_like(bits)
    for shift, multiplier in HASH_ROUNDS:
        torch.bitwise_right_shift(bits, shift, out=scratch)
        bits ^= scratch.bitwise_and_((1 << (64 - shift)) - 1)
        if multiplier != 1:
            bits *= multiplier
    return bits


def _to_unit(bits: Tensor, dtype: torch.dtype) -> Tensor:
    """Midpoints of a grid on which 1 - u is exact too. Overwrites the bits."""
    digits = 52 if dtype == torch.float64 else 23
    grid = bits.bitwise_right_shift_(64 - digits).to(dtype)
    return grid.mul_(2.0**-digits).add_(0.5 + 2.0 ** -(digits + 1))


def _sobol_points(n_sim: int, n_draw: int) -> Tensor:
    """The first points (n_sim, n_draw) of a scrambled Sobol sequence, as integers."""
    from scipy.stats import qmc

    if n_draw > _SOBOL_DIMENSIONS:
        raise ValueError(
            f"Sobol points have at most {_SOBOL_DIMENSIONS} dimensions, and n_draw is {n_draw}. "
            "Use scheme='latin-hypercube'."
        )
    points = qmc.Sobol(n_draw, bits=_SOBOL_BITS, seed=0).random_base2((n_sim - 1).bit_length())
    return torch.from_numpy((points[:n_sim] * 2**_SOBOL_BITS).astype("int64"))
