"""A stand-in for a GPU, which computes on the CPU and counts what a card would be asked to do.

Its tensors refuse to mix with the CPU's or to become arrays, as CUDA's do. Every operator that is
not a view or an allocation counts as one launch, and so does every copy to or from the host. A
kernel makes the launches and allocations of the Triton back end, and gets its numbers from the CPU
back end. Registering a device cannot be undone, so use it in a process of its own.
"""

import copy
import functools
import sys
import weakref
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

from torchflimo import _devices
from torchflimo._kernels import Hashed, Reduction, Source, _loading
from torchflimo._kernels._cpu import NativeExecutable

NAME = "standin"
AVAILABLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
PROCESSORS = 108  # those of an A100

_FACTORIES = (
    *("empty.memory_format", "empty_strided", "zeros", "ones", "full", "scalar_tensor", "eye"),
    *("eye.m", "arange", "arange.start", "arange.start_step", "linspace", "logspace", "rand"),
    *("randn", "randint", "randint.low", "randperm", "tril_indices", "triu_indices"),
)
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")  # indices may be on the host
_READS = ("_local_scalar_dense", "nonzero", "equal", "allclose", "masked_select", "_unique2")


class Launch(NamedTuple):
    """All that Triton needs to compile a kernel."""

    kernel: Any
    types: tuple[Any, ...]  # of each argument: a tensor's dtype, or int
    constants: tuple[tuple[str, Any], ...]

    @classmethod
    def of(cls, kernel: Any, arguments: Sequence[Any], constants: dict[str, Any]) -> "Launch":
        types = tuple(getattr(each, "dtype", int) for each in arguments)
        return cls(kernel, types, tuple(constants.items()))


class Ledger:
    """What has happened on the device since `clear`."""

    def __init__(self) -> None:
        self.memory = 80 * 10**9  # bytes that the device claims to have
        self.live = 0
        self._storages: set[int] = set()
        self.clear()

    def clear(self) -> None:
        self.places: Counter[str] = Counter()  # launches, by the function that made them
        self.kernels: Counter[Launch] = Counter()
        self.reads, self.peak = 0, self.live

    @property
    def launches(self) -> int:
        return self.places.total()

    def launch(self) -> None:
        frame: Any = sys._getframe(1)
        while frame.f_back and not frame.f_globals.get("__name__", "").startswith("torchflimo"):
            frame = frame.f_back
        self.places[f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}"] += 1

    def hold(self, tensor: Tensor) -> None:
        storage = tensor.untyped_storage()
        if storage._cdata not in self._storages:
            self._storages.add(storage._cdata)
            self.live += storage.nbytes()
            self.peak = max(self.peak, self.live)
            weakref.finalize(storage, self._release, storage._cdata, storage.nbytes())

    def _release(self, identity: int, size: int) -> None:
        self._storages.discard(identity)
        self.live -= size


ledger = Ledger()
quirks: dict[str, Callable] = {}  # by an operator's name, what runs in its place


class StandInTensor(Tensor):
    numbers: Tensor  # on the CPU

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, numbers: Tensor) -> "StandInTensor":
        layout = {"strides": numbers.stride(), "storage_offset": numbers.storage_offset()}
        tensor = Tensor._make_wrapper_subclass(
            cls, numbers.shape, dtype=numbers.dtype, device=f"{NAME}:0", **layout
        )
        tensor.numbers = numbers
        ledger.hold(numbers)
        return tensor

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def numpy(self, *, force: bool = False) -> Any:
        if not force:
            raise TypeError(f"can't convert {self.device} tensor to numpy. Use Tensor.cpu() first.")
        return self.cpu().numpy(force=True)

    def __repr__(self) -> str:
        return f"{NAME}({self.numbers!r})"

    def __format__(self, specification: str) -> str:
        return format(self.cpu(), specification)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _restored, (self.numbers,)

    def __deepcopy__(self, memo: dict) -> Tensor:
        twin = StandInTensor(copy.deepcopy(self.numbers, memo)).requires_grad_(self.requires_grad)
        return torch.nn.Parameter(twin, self.requires_grad) if hasattr(self, "_is_param") else twin

    def _dispatch(cls, operator: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        result = operator.decompose(*args, **(kwargs or {}))
        return _run(operator, *args, **(kwargs or {})) if result is NotImplemented else result

    __torch_dispatch__ = classmethod(_dispatch)


def _restored(numbers: Tensor) -> Tensor:
    install()
    return StandInTensor(numbers)


def _numbers(value: Any) -> Any:
    return value.numbers if isinstance(value, StandInTensor) else value


def _run(operator: Any, *args: Any, **kwargs: Any) -> Any:
    name = operator.overloadpacket.__name__
    tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor)]
    _refuse_mixing(operator, name, args, tensors)
    leaves = kwargs.get("device") is not None and kwargs["device"].type != NAME
    if kwargs.get("device") is not None and not leaves:
        kwargs["device"] = torch.device("cpu")
    is_view = operator.is_view or name == "_unsafe_view"
    if not (is_view or "empty" in name):
        ledger.launch()
    masked = name in _INDEXING and any(i is not None and i.dtype == torch.bool for i in args[1])
    ledger.reads += leaves or masked or name in _READS
    result = quirks.get(name, operator)(*tree_map(_numbers, args), **tree_map(_numbers, kwargs))
    if leaves:
        return result
    written = {id(_numbers(each)): each for each in tensors if operator._schema.is_mutable}

    def placed(value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        if id(value) not in written:
            tensor = StandInTensor(value)
            if is_view:  # the tracer knows a view by its storage
                torch._functionalize_unsafe_set(tensor, args[0])
            return tensor
        own = written[id(value)]
        if (own.shape, own.stride()) != (value.shape, value.stride()):
            own.data = StandInTensor(value)
        return own

    return tree_map(placed, result)


def _copy_from(source: Tensor, target: Tensor, non_blocking: bool = False) -> Tensor:
    """`torch.tensor` fills its result by this, out of a subclass's sight."""
    return _run(torch.ops.aten.copy_.default, target, source)


def _refuse_mixing(operator: Any, name: str, args: tuple, tensors: Sequence[Tensor]) -> None:
    """Only single numbers, indices and the source of a copy may be elsewhere."""
    if name == "copy_" or not tensors:
        return
    judged = [args[0], *args[2:3]] if name in _INDEXING else tensors
    stray = any(each.ndim and not isinstance(each, StandInTensor) for each in judged)
    if stray or (operator._schema.is_mutable and not isinstance(tensors[0], StandInTensor)):
        raise RuntimeError(f"Expected all tensors of {name} on one device: found {NAME} and cpu.")


def replace_everywhere(function: Callable, replacement: Callable) -> None:
    """In each of torchflimo's modules that has imported the function."""
    for name, module in list(sys.modules.items()):
        if name.startswith("torchflimo") and vars(module).get(function.__name__) is function:
            setattr(module, function.__name__, replacement)


_libraries: list[torch.library.Library] = []  # their operators last as long as they do


@functools.cache
def install() -> torch.device:
    backend_registration._setup_privateuseone_for_python_backend(NAME)
    module = getattr(torch, NAME)
    module.get_rng_state = lambda device=None: torch.get_rng_state()
    module.set_rng_state = lambda state, device=None: torch.set_rng_state(state)
    torch.autograd.set_multithreading_enabled(False)
    _libraries.append(torch.library.Library("aten", "IMPL"))
    for factory in _FACTORIES:
        packet, _, overload = factory.partition(".")
        operator = getattr(getattr(torch.ops.aten, packet), overload or "default")
        _libraries[0].impl(factory, functools.partial(_run, operator), "PrivateUse1")
    _libraries[0].impl("_copy_from", _copy_from, "PrivateUse1")

    real = _devices.free_memory
    replace_everywhere(
        real, lambda device: ledger.memory - ledger.live if device.type == NAME else real(device)
    )
    _install_kernels()
    return torch.device(NAME, 0)


def _install_kernels() -> None:
    try:
        from torchflimo._kernels._triton import _checked, _launch
    except ImportError:
        return

    class Executable(_launch.TritonExecutable):
        def __init__(self, tape: Any, dtype: torch.dtype, most_nodes: int, *others: Any) -> None:
            super().__init__(tape, dtype, most_nodes, *others)
            self._native = NativeExecutable(tape, dtype, most_nodes)

        def launch(self, kernel: Any, n_programs: int, *arguments: Any, **constants: Any) -> None:
            ledger.launch()
            ledger.kernels[Launch.of(kernel, arguments, constants)] += 1

        def run(
            self, sources: Sequence[Source | Hashed], n_rows: int, n_sim: int, reduction: Reduction
        ) -> Tensor:
            results = super().run(sources, n_rows, n_sim, reduction)
            on_host = [_checked._to_host(tree_map(_numbers, each), self.dtype) for each in sources]
            results.numbers.copy_(self._native.run(on_host, n_rows, n_sim, reduction))
            return results

    _checked.TritonExecutable = Executable
    _checked.describe_card = lambda device: _launch.Card(32, 32 * PROCESSORS, ledger.memory)
    _loading._TRITON_DEVICES += (NAME,)
