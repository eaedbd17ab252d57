"""Networks that turn a data set into a few summaries. `torchflimo.learn_summary` trains them."""

import math
import os
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._archive import Archive, current_versions, write_archive
from .._uniforms import check_count
from ._scaling import Profile, Squash

_FILTERS = 16
_MOST_CONVOLUTIONS = 5


class _Network(nn.Module):
    """Features of a data set, then a perceptron. Every activation is smooth.

    Saved files hold the weights of these very layers: a change to them needs a new `_kind`.
    """

    _kind: str

    def __init__(self, event: int | Sequence[int], n_outputs: int, width: int) -> None:
        super().__init__()
        self.event = (event,) if isinstance(event, int) else tuple(event)
        for name, count in (("n_outputs", n_outputs), ("width", width)):
            check_count(name, count)
        for length in self.event:
            check_count("Each length of event", length)
        self.n_outputs, self.width = n_outputs, width
        self._length, self._channels = math.prod(self.event[:1]), math.prod(self.event[1:])
        self.profile = Profile(self._length, self._channels)
        self._record: dict[str, Any] = {}

    @property
    def record(self) -> dict[str, Any]:
        """How `learn_summary` trained it: the range, the seed, the losses and why it stopped."""
        return self._record

    def forward(self, y: Tensor) -> Tensor:
        """(..., *event) -> (..., n_outputs)."""
        features = self._features(self._channels_first(y)).to(self.linear.weight.dtype)
        summaries = self.linear(features) + self.head(features)
        return summaries.reshape(*y.shape[: y.ndim - len(self.event)], self.n_outputs)

    @torch.no_grad()
    def calibrate(self, y: Tensor) -> None:
        """Set the input scaling from typical data sets (N, *event), before training it yourself."""
        self._calibrate(self._channels_first(y))

    def save(self, path: str | os.PathLike) -> None:
        """Write the network at exactly this path, atomically. `torchflimo.load` reads it back."""
        if type(self) not in (SampleNetwork, SeriesNetwork):
            raise TypeError(
                f"A file holds no code, so it cannot hold the subclass {type(self).__name__}. "
                "Save its state_dict()."
            )
        shape = {"event": self.event, "n_outputs": self.n_outputs, "width": self.width}
        content = {**shape, "record": self.record}
        write_archive(path, Archive(self._kind, content, self.state_dict(), current_versions()))

    @classmethod
    def _from_archive(cls, archive: Archive) -> Self:
        content = archive.content
        with torch.device("meta"):  # no initial weights are drawn
            network = cls(content["event"], content["n_outputs"], content["width"])
        network.load_state_dict(archive.tensors, assign=True)
        network._record = content["record"]
        return network.eval().requires_grad_(False)

    def _add_head(self, n_features: int) -> None:
        width = self.width
        self.linear = nn.Linear(n_features, self.n_outputs, bias=False)
        nn.init.zeros_(self.linear.weight)
        self.head = nn.Sequential(
            *(nn.Linear(n_features, width), nn.SiLU()),
            *(nn.Linear(width, width), nn.SiLU()),
            *(nn.Linear(width, width), nn.SiLU()),
            nn.Linear(width, self.n_outputs),
        )

    def _channels_first(self, y: Tensor) -> Tensor:
        """(..., *event) -> (N, channels, length)."""
        if tuple(y.shape[max(0, y.ndim - len(self.event)) :]) != self.event:
            raise ValueError(
                f"This network summarises data sets of shape {self.event}, which the last axes of "
                f"{tuple(y.shape)} are not. Train one for that shape."
            )
        return y.to(self.profile.floor.dtype).reshape(-1, self._length, self._channels).mT

    def _calibrate(self, x: Tensor) -> None:
        raise NotImplementedError

    def _features(self, x: Tensor) -> Tensor:
        """(N, channels, length) -> (N, n_features)."""
        raise NotImplementedError


class SampleNetwork(_Network):
    """Summaries of a sample, whatever the order of its observations.

    It pools each variable by sorting. Where an observation has several variables, it also averages
    learned functions of them, which capture their dependence.

    Args:
        event: a data set's shape: n, or (n, variables).
        n_outputs: how many summaries.
        width: of the hidden layers.
    """

    _kind = "sample-network"

    def __init__(self, event: int | Sequence[int], n_outputs: int, width: int = 64) -> None:
        super().__init__(event, n_outputs, width)
        self.mixtures, n_mixtures = None, 0
        if self._channels > 1:
            n_mixtures = _FILTERS + 2 * self._channels
            self.mixtures = nn.Sequential(
                *(nn.Linear(self._channels, n_mixtures), nn.SiLU()),
                *(nn.Linear(n_mixtures, n_mixtures), nn.SiLU()),
            )
        self._add_head(self.profile.n_features + n_mixtures)

    def _calibrate(self, x: Tensor) -> None:
        self.profile.calibrate(x)

    def _features(self, x: Tensor) -> Tensor:
        features, location, spread = self.profile(x)
        if self.mixtures is None:
            return features
        observations = ((x - location) / spread).asinh().mT.to(self.linear.weight.dtype)
        return torch.cat([features, self.mixtures(observations).mean(1)], -1)


class SeriesNetwork(_Network):
    """Summaries of a series: convolutions of growing reach, averaged over time.

    The convolutions see each variable on a common scale and on the series' own, and the time. The
    sorted values of each variable are features too.

    Args:
        event: a data set's shape: T, or (T, variables).
        n_outputs: how many summaries.
        width: of the hidden layers.
    """

    _kind = "series-network"

    def __init__(self, event: int | Sequence[int], n_outputs: int, width: int = 64) -> None:
        super().__init__(event, n_outputs, width)
        self.squash = Squash(self._channels)
        depth = min(_MOST_CONVOLUTIONS, max(2, self._length.bit_length() - 2))
        self.convolutions = nn.ModuleList(
            [nn.Conv1d(2 * self._channels + 1, _FILTERS, 5, padding=2)]
            + [nn.Conv1d(_FILTERS, _FILTERS, 3, 2, padding=1) for _ in range(depth - 1)]
        )
        self._add_head(self.profile.n_features + depth * _FILTERS)

    def _calibrate(self, x: Tensor) -> None:
        self.profile.calibrate(x)
        self.squash.calibrate(x.mT)

    def _features(self, x: Tensor) -> Tensor:
        features, location, spread = self.profile(x)
        time = torch.linspace(-1, 1, self._length, device=x.device, dtype=x.dtype)
        own = ((x - location) / spread).asinh()
        signal = torch.cat([self.squash(x.mT).mT, own, time.expand(len(x), 1, -1)], 1)
        signal, pooled = signal.mT.to(self.linear.weight.dtype), [features]
        for convolution in self.convolutions:
            signal = nn.functional.silu(_convolve(signal, convolution))
            pooled.append(signal.mean(1))
        return torch.cat(pooled, -1)


def _convolve(signal: Tensor, layer: Any) -> Tensor:
    """A Conv1d on (N, length, channels), as a matrix product.

    By default cuDNN convolves float32 in TF32, whose three digits would ruin finite differences.
    """
    padded = nn.functional.pad(signal, (0, 0, *layer.padding * 2))
    windows = padded.unfold(1, layer.kernel_size[0], layer.stride[0])
    return nn.functional.linear(windows.flatten(2), layer.weight.flatten(1), layer.bias)
