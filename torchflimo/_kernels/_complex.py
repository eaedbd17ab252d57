"""PyTorch's operations on complex numbers, and its Fourier transforms, by their ATen names.

A rule takes the operation's arguments, with an `Array` or a `Complex` for each tensor.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._pointwise import POINTWISE, where
from ._symbolic import Array

_LONGEST_DIRECT = 16  # a transform up to this length is one product with a matrix
_LARGEST_PRIME = 1024  # whose matrix is still worth holding


@dataclass(frozen=True)
class Complex:
    """Its parts have one shape."""

    real: Array
    imag: Array

    def each(self, change: Callable[[Array], Array]) -> "Complex":
        return Complex(change(self.real), change(self.imag))

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)


def _parts(x: Any) -> tuple[Any, Any]:
    return (x, 0.0) if isinstance(x, Array) else (x.real, x.imag)


def _paired(real: Any, imag: Any) -> Complex:
    known = real if isinstance(real, Array) else imag
    return Complex(*map(known.like, np.broadcast_arrays(known.ids_of(real), known.ids_of(imag))))


def _add(x: Any, y: Any, alpha: float = 1) -> Complex:
    (a, b), (c, d) = _parts(x), _parts(y)
    return _paired(a + c * alpha, b + d * alpha)


def _multiply(x: Any, y: Any) -> Complex:
    if isinstance(x, Complex) and isinstance(y, Array | int | float):
        return x.each(lambda part: part * y)
    (a, b), (c, d) = _parts(x), _parts(y)
    return _paired(a * c - b * d, a * d + b * c)


def _divide(x: Any, y: Any) -> Complex:
    if isinstance(x, Complex) and isinstance(y, Array | int | float):
        return x.each(lambda part: part / y)
    (a, b), (c, d) = _parts(x), _parts(y)
    square = c * c + d * d
    return _paired((a * c + b * d) / square, (b * c - a * d) / square)


def _size(x: Complex) -> Array:
    return POINTWISE["hypot"](x.real, x.imag)


def _angle(x: Complex) -> Array:
    return POINTWISE["atan2"](x.imag, x.real)


def _polar(size: Array, angle: Array) -> Complex:
    return _paired(size * angle.to("cos"), size * angle.to("sin"))


def _power(x: Complex, exponent: Any) -> Complex:
    if not isinstance(x, Complex) or not isinstance(exponent, int | float | Array):
        raise NotImplementedError("with a complex exponent")
    if exponent == 2:
        return _multiply(x, x)
    return _polar(POINTWISE["pow"](_size(x), exponent), _angle(x) * exponent)


def _turns(n: int, a: int, b: int, sign: int) -> np.ndarray:
    """(a, b): e^(sign 2 pi i j k / n), exact at the quarter turns."""
    steps = np.outer(np.arange(a), np.arange(b)) % n
    turns = np.exp(sign * 2j * math.pi * steps / n)
    return np.where(4 * steps % n == 0, turns.round(), turns)


def _transform(x: Complex, sign: int) -> Complex:
    """Along the last axis, by Cooley and Tukey's split into two shorter transforms."""
    *batch, n = x.real.shape
    a = next(each for each in range(math.isqrt(n), 0, -1) if n % each == 0)
    if n <= _LONGEST_DIRECT or a == 1:
        if n > _LARGEST_PRIME:
            raise NotImplementedError("of a length with a large prime factor")
        turns = _turns(n, n, n, sign)
        cos, sin = x.real.known(turns.real), x.real.known(turns.imag)
        real, imag = x.real[..., None, :], x.imag[..., None, :]
        if not imag.ids.any():  # id 0 is the constant 0
            return Complex(real.dot(cos), real.dot(sin))
        return Complex(real.dot(cos) - imag.dot(sin), real.dot(sin) + imag.dot(cos))
    columns = _transform(x.each(lambda part: part.reshape(*batch, a, n // a).moved(-1, -2)), sign)
    turned = _multiply(columns, _turns(n, n // a, a, sign))
    lines = _transform(turned.each(lambda part: part.moved(-1, -2)), sign)
    return lines.each(lambda part: part.moved(-1, -2).reshape(*batch, n))


def _fourier(x: Complex, dims: Sequence[int], normalization: int, forward: bool) -> Complex:
    """The normalization is the power of sqrt(n) that divides the result."""
    for dim in dims:
        scale = x.real.shape[dim] ** (-normalization / 2)
        along = Complex(x.real.moved(dim, -1), x.imag.moved(dim, -1))
        done = _multiply(_transform(along, -1 if forward else 1), scale)
        x = Complex(done.real.moved(-1, dim), done.imag.moved(-1, dim))
    return x


def _from_real(x: Array, dims: Sequence[int], normalization: int, onesided: bool) -> Complex:
    kept = slice(x.shape[dims[-1]] // 2 + 1 if onesided else None)
    spectrum = _fourier(_paired(x, 0.0), dims, normalization, forward=True)
    return spectrum.each(lambda part: part[(*[slice(None)] * dims[-1], kept)])


def _to_real(x: Complex, dims: Sequence[int], normalization: int, n: int) -> Array:
    last = dims[-1]
    half = _fourier(x, dims[:-1], normalization, False).each(lambda part: part.moved(last, -1))
    real, imag = (part[..., (n - 1) // 2 : 0 : -1] for part in (half.real, half.imag))
    kept = half.each(lambda part: part[..., : n // 2 + 1])
    whole = Complex(real.join([kept.real, real]), real.join([kept.imag, -imag]))
    return _fourier(whole, [-1], normalization, False).real.moved(-1, last)


def _where(condition: Array, x: Any, y: Any) -> Complex:
    return _paired(*(where(condition, *pair) for pair in zip(_parts(x), _parts(y), strict=True)))


# These take the real and the imaginary parts one at a time.
LINEAR = {"sum", "mean", "cumsum", "neg", "clone"}
COMPLEX: dict[str, Callable[..., Any]] = {
    "complex": _paired,
    "polar": _polar,
    "_to_copy": lambda x, **_: _paired(*_parts(x)),
    "copy": lambda target, source, *_: _paired(*_parts(source)),
    "add": _add,
    "sub": lambda x, y, alpha=1: _add(x, y, -alpha),
    "rsub": lambda x, y, alpha=1: _add(y, x, -alpha),
    "mul": _multiply,
    "div": _divide,
    "reciprocal": lambda x: _divide(1.0, x),
    "pow": _power,
    "sqrt": lambda x: _power(x, 0.5),
    "exp": lambda x: _polar(x.real.to("exp"), x.imag),
    "log": lambda x: _paired(_size(x).to("log"), _angle(x)),
    "abs": _size,
    "angle": _angle,
    **dict.fromkeys(("conj_physical", "_conj_physical"), Complex.conjugate),
    "where": _where,
    "_fft_c2c": _fourier,
    "_fft_r2c": _from_real,
    "_fft_c2r": _to_real,
}
