"""Matrix products and triangular solves that are sound and quick on every device, and the
limits of precision and size that the numerics share.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor

ROUNDING = 4  # machine epsilons: the error of a value that took a few operations
# Ridges on a unit diagonal, as powers of the machine epsilon: one just above its rounding, and one
# well above that of simulated correlations, which lets summaries be collinear.
RIDGE_POWER, COLLINEAR_RIDGE_POWER = 0.75, 0.6
FEW_PARAMETERS = 32  # up to so many, a fit can afford simulations for each one of them

_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")
_ONE_MATRIX_AT_A_TIME = ("mps",)  # devices on which PyTorch loops over a batch of solves


@contextmanager
def full_precision() -> Iterator[None]:
    """Products of float32 matrices keep all their digits, whatever TF32 or autocast would do.

    Ten bits are too few for the weights and the standard errors. The user's settings come back
    afterwards.
    """
    with ExitStack() as stack:
        stack.enter_context(_tf32.switched_off())
        for kind in filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


class _Switch:
    """The setting belongs to the process, so the last thread to leave puts it back."""

    def __init__(self) -> None:
        self._lock, self._n_inside = threading.Lock(), 0
        self._restore: Callable[[], None] | None = None

    @contextmanager
    def switched_off(self) -> Iterator[None]:
        with self._lock:
            if not self._n_inside:
                self._restore = _raise_precision()
            self._n_inside += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_inside -= 1
                if not self._n_inside and self._restore is not None:
                    self._restore()


_tf32 = _Switch()


def _raise_precision() -> Callable[[], None] | None:
    """Returns what undoes it, or None if there was nothing to do.

    Since PyTorch 2.9 each library has a setting of its own beside the general one, which cannot
    be read while they disagree.
    """
    libraries = [getattr(torch.backends, name) for name in ("cuda", "mkldnn")]
    own = [
        (library.matmul, library.matmul.fp32_precision)
        for library in libraries
        if hasattr(torch.backends, "fp32_precision")
    ]
    if all(value in ("none", "ieee") for _, value in own) and (
        own or torch.get_float32_matmul_precision() == "highest"
    ):
        return None
    for matmul, _ in own:
        matmul.fp32_precision = "ieee"
    general = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(general)
        for matmul, value in own:
            matmul.fp32_precision = "none"  # if the value was inherited, it is so again
            if matmul.fp32_precision != value:
                matmul.fp32_precision = value

    return restore


def solve_triangular(triangle: Tensor, values: Tensor, *, upper: bool, left: bool = True) -> Tensor:
    """As `torch.linalg.solve_triangular`, for a triangle (..., n, n).

    On Apple GPUs a batch is solved by substitution, in n steps for all its matrices together.
    """
    n = triangle.shape[-1]
    if triangle.device.type not in _ONE_MATRIX_AT_A_TIME or (
        max(triangle.shape[:-2].numel(), values.shape[:-2].numel()) <= n or not n
    ):
        return torch.linalg.solve_triangular(triangle, values, upper=upper, left=left)
    if not left:
        return solve_triangular(triangle.mT, values.mT, upper=not upper).mT
    if upper:
        return solve_triangular(triangle.flip(-2, -1), values.flip(-2), upper=False).flip(-2)
    solved = []
    for i in range(n):
        solved.append(values[..., :1, :] / triangle[..., i : i + 1, i : i + 1])
        values = values[..., 1:, :] - triangle[..., i + 1 :, i : i + 1] * solved[-1]
    return torch.cat(solved, -2)
