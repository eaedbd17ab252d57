"""The ids of the numbers in PyTorch's memory.

Each piece of memory that depends on the inputs has a shadow, with an id for each of its real
numbers, so views and writes in place need no rules of their own. Other tensors are constants.
"""

from typing import Any

import numpy as np
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef

from ._complex import Complex
from ._recorder import Recorder, is_untouched
from ._symbolic import Array

_IDS_BETWEEN_SWEEPS = 2**23  # a long loop over large arrays would otherwise keep every one


class Shadows:
    def __init__(self, recorder: Recorder) -> None:
        self.recorder = recorder
        # By the memory's identity, which no other memory gets while a weak reference is kept.
        self._shadows: dict[int, tuple[np.ndarray, StorageWeakRef]] = {}
        self._n_new = 0

    def varies(self, value: Any) -> bool:
        """Whether a tensor, or one in a list, may depend on the inputs."""
        if isinstance(value, Tensor):
            return identity(value) in self._shadows
        return isinstance(value, list | tuple) and any(map(self.varies, value))

    def read(self, tensor: Tensor) -> Any:
        """An `Array`, or a `Complex` of two."""
        recorder, shadow = self.recorder, self._shadows.get(identity(tensor))
        if shadow is None and not tensor.is_complex():
            values = tensor.numpy(force=True)
            ids = recorder.constants(values) if tensor.ndim else recorder.number(values.item())
            return Array(recorder, ids, values)
        if shadow is None:
            values = tensor.numpy(force=True)
            return Complex(
                *(Array(recorder, recorder.constants(each)) for each in (values.real, values.imag))
            )
        array = Array(recorder, _window(shadow[0], tensor))
        if not tensor.is_complex():
            return -array if tensor.is_neg() else array
        pair = Complex(array[..., 0], array[..., 1])
        return pair.conjugate() if tensor.is_conj() else pair

    def start_changing(self, tensor: Tensor) -> None:
        """Give constant memory a shadow, before a part of it is overwritten."""
        if not self.varies(tensor):
            length = tensor.untyped_storage().nbytes() // tensor.element_size()
            self._keep(tensor, _ids(self.read(tensor.as_strided((length,), (1,), 0))).flatten())

    def write(self, tensor: Tensor, value: Array | Complex) -> None:
        ids, shadow = _ids(value), self._shadows.get(identity(tensor), (None,))[0]
        n_real = 1 + tensor.is_complex()
        length = tensor.untyped_storage().nbytes() // tensor.element_size() * n_real
        if length == ids.size == tensor.numel() * n_real and tensor.is_contiguous():
            shared = ids.flags.c_contiguous and is_untouched(ids)
            return self._keep(tensor, ids.reshape(-1) if shared else ids.flatten())
        if shadow is None or not shadow.flags.writeable:
            shadow = np.zeros(length, np.int64) if shadow is None else shadow.copy()
            self._keep(tensor, shadow)
        window = _window(shadow, tensor)
        window[...] = ids.reshape(window.shape) if ids.size == window.size else ids

    def _keep(self, tensor: Tensor, shadow: np.ndarray) -> None:
        memory = tensor.untyped_storage()
        self._shadows[memory._cdata] = shadow, StorageWeakRef(memory)
        self._n_new += shadow.size
        if self._n_new > _IDS_BETWEEN_SWEEPS:
            kept = self._shadows.items()
            self._shadows, self._n_new = (
                {key: each for key, each in kept if not each[1].expired()},
                0,
            )


def identity(tensor: Tensor) -> int:
    """Of its memory."""
    return tensor.untyped_storage()._cdata


def _ids(value: Array | Complex) -> np.ndarray:
    if isinstance(value, Array):
        return value.ids
    return np.stack(np.broadcast_arrays(value.real.ids, value.imag.ids), -1)


def _window(shadow: np.ndarray, tensor: Tensor) -> np.ndarray:
    """The part of a shadow that a tensor views. A complex one has a last axis of its two parts."""
    shape, start = tensor.shape, tensor.storage_offset()
    if tensor.is_complex():
        strides = [16 * each for each in tensor.stride()]
        return np.ndarray((*shape, 2), np.int64, shadow, 16 * start, [*strides, 8])
    if tensor.is_contiguous():  # as an empty tensor is
        return shadow[start : start + shape.numel()].reshape(shape)
    return np.ndarray(shape, np.int64, shadow, 8 * start, [8 * each for each in tensor.stride()])
