"""Values and objects as short texts that are equal when the values are."""

import hashlib
from collections.abc import Iterator, Mapping
from numbers import Number
from types import FunctionType, MethodType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

DIGEST = "sha256:"
_NUMBERS_AT_ONCE = 2**20
_LONGEST_TEXT = 60


def attributes(path: str, value: Any, seen: set[int]) -> Iterator[tuple[str, str]]:
    """The numbers, text and arrays that an object holds, except under names that start with _."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        value = torch.from_numpy(value.astype(np.float64))
    if isinstance(value, Tensor):
        if value.layout == torch.strided and not value.is_complex():
            yield path, digest_tensor(value)
    elif value is None or isinstance(value, str | bool):
        yield path, short(repr(value))
    elif isinstance(value, Number):
        yield path, str(value).removesuffix(".0")
    elif id(value) not in seen:
        seen = seen | {id(value)}
        if isinstance(value, list | tuple):
            parts = [text for each in value for _, text in attributes(path, each, seen)]
            yield path, short(f"[{', '.join(parts)}]")
        elif isinstance(value, Mapping):
            for key, each in value.items():
                yield from attributes(f"{path}[{key!r}]", each, seen)
        elif isinstance(value, MethodType):
            yield from attributes(path, value.__self__, seen)
        elif callable(value) and not isinstance(value, FunctionType | type):
            members = dict(getattr(value, "__dict__", {}))
            if isinstance(value, nn.Module):
                for kind in (value._parameters, value._buffers, value._modules):
                    members |= dict(kind.items())
                members.pop("training", None)
            for name, each in members.items():
                if not name.startswith("_"):
                    yield from attributes(f"{path}.{name}", each, seen)


def short(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else digest_text(text)


def digest_text(text: str) -> str:
    return DIGEST + hashlib.sha256(text.encode()).hexdigest()


def digest_tensor(tensor: Tensor) -> str:
    """Of the shape and the values, whatever their type, device or layout in memory."""
    digest = hashlib.sha256(str(tuple(tensor.shape)).encode())
    tensor = torch.atleast_1d(tensor.detach())
    if tensor.numel():
        for block in tensor.split(max(1, _NUMBERS_AT_ONCE // tensor[0].numel())):
            values = block.cpu().double().numpy()
            digest.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
    return DIGEST + digest.hexdigest()
