"""What `--device` does for the tests that never mention a device.

Calls that name none compute on it. The tests' own code may then mix the results with CPU tensors
and arrays, while torchflimo's code is held to the device's usual rules.
"""

import functools
import sys
from contextlib import contextmanager

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from torchflimo import _devices

_TO_ARRAYS = ("numpy", "__array__")
_TRANSFERS = ("to", "copy_", "type_as", "view_as", "expand_as", "reshape_as")


class Routing(TorchFunctionMode):
    """`on` sends calls to the device, and `used` tells whether anything was computed there."""

    def __init__(self, device):
        super().__init__()
        self.device, self.on, self.used = device, True, False

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        if any(each.device.type == self.device.type for each in tensors):
            self.used, name = True, getattr(function, "__name__", "")
            mixed = any(each.is_cpu and each.ndim for each in tensors) and name not in _TRANSFERS
            if self.on and (mixed or name in _TO_ARRAYS) and not _called_by_torchflimo():
                in_place = name == "__setitem__" or (name[-1:] == "_" and name[-2:] != "__")
                target = args[0].device if in_place else "cpu"
                args, kwargs = tree_map(
                    lambda each: each.to(target) if isinstance(each, torch.Tensor) else each,
                    (args, kwargs),
                )
        return function(*args, **kwargs)


def _called_by_torchflimo():
    """The nearest caller that is torchflimo's code or a test's decides."""
    frame = sys._getframe(2)
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("torchflimo"):
            return True
        if "tests" in frame.f_code.co_filename.replace("\\", "/").split("/"):
            return False
        frame = frame.f_back
    return False


@contextmanager
def routed_to(device):
    real = _devices.resolve_device

    def resolve_device(named, like=None):
        return real(device if named is None and routing.on else named, like)

    with pytest.MonkeyPatch.context() as patch, Routing(device) as routing:
        for name, module in list(sys.modules.items()):
            if name.startswith("torchflimo") and vars(module).get("resolve_device") is real:
                patch.setattr(module, "resolve_device", resolve_device)
        lenient = functools.partial(torch.testing.assert_close, check_device=False)
        patch.setattr(torch.testing, "assert_close", lenient)
        yield routing
