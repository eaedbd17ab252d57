"""`learn_summary`: training a network to predict the parameters from simulated data.

Such predictions are nearly sufficient summaries (Fearnhead and Prangle 2012). The loss is the mean
over parameters of the logarithm of the mean absolute error, so that a parameter which the data
say little about does not drown the others.
"""

import copy
import math
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from .._devices import frozen_copy, own_torch_state
from .._hooks import Hook
from .._planning import Settings, resolve_settings
from .._priors import Prior
from .._uniforms import check_count
from .._warnings import warn
from ..summaries import Profile, SampleNetwork, SeriesNetwork, Squash
from ._examples import Examples, ExampleStream, Targets, order_matters

_NETWORKS = {"sample": SampleNetwork, "series": SeriesNetwork}
_BATCH = 128
_ROUND = 2048  # fresh simulations between validations, and the size of the validation set
_NUMBERS_IN_A_ROUND = 2**23
_PASSES = 4  # over each round's simulations
_LEARNING_RATE = 5e-3
_AVERAGING = 0.98  # the weights that are validated and kept are a running average over steps


@own_torch_state()
def learn_summary(
    simulator: Callable,
    *,
    network: str | nn.Module = "auto",
    prior: Any = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    context: Mapping[str, Any] | None = None,
    n_draw: int | None = None,
    n_simulations: int = 100_000,
    patience: int = 25,
    time_limit: float | None = None,
    seed: int | None = 0,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
    progress: bool | None = None,
) -> Any:
    """Train a network on fresh simulations, and return it, frozen, for use as `summary=`.

    It gives one summary for each free parameter, and is informative over the range it was trained
    on. That range comes from the prior, cut at the bounds; without one it is uniform between the
    bounds, or log-uniform if they are positive and a factor of 100 or more apart.

    Args:
        simulator: as in `batch_infer`, like `n_draw`, `device`, `dtype` and `progress`.
        network: "sample" (`SampleNetwork`), "series" (`SeriesNetwork`), "auto" (the first, unless
            the order of the simulated values matters), or a module from (N, *event) to
            (N, free parameters), of which a copy is trained.
        prior: as in `batch_sample`.
        bounds: overrides the simulator's by name. Those without a prior must be finite.
        context: known inputs by name, each (D, ...). Each simulation takes one of the D at random.
        n_simulations: most data sets to train on.
        patience: stop after this many validations without improvement.
        time_limit: seconds after which to stop, keeping the best network so far.
        seed: it determines the result, unless the time runs out. None takes a fresh one.
    """
    started = time.monotonic()
    check_count("n_simulations", n_simulations, _BATCH)
    check_count("patience", patience)
    if not isinstance(network, nn.Module) and network not in ("auto", *_NETWORKS):
        raise ValueError(
            f"network must be 'auto', 'sample', 'series' or a module, not {network!r}."
        )
    options = {"bounds": bounds, "n_draw": n_draw, "seed": seed, "device": device, "dtype": dtype}
    running = {"time_limit": time_limit, "progress": progress, "method": "auto"}
    settings = resolve_settings(simulator, None, {**options, **running})
    source = ExampleStream(simulator, prior, context, settings)
    with torch.enable_grad():
        size = min(_ROUND, max(_BATCH, _NUMBERS_IN_A_ROUND // source.draw(_BATCH).data[0].numel()))
        validation = source.draw(size)
        with source.random:
            untrained = _build(network, validation, settings)
        trainer = _Trainer(untrained, validation, source)
        deadline = math.inf if time_limit is None else started + time_limit
        outcome = trainer.train(n_simulations, size, patience, deadline)
    if source.n_dropped > 0.01 * source.n_drawn:
        warn(
            f"{source.n_dropped / source.n_drawn:.0%} of the simulated data sets held NaN or "
            "infinity and were left out. Narrow the bounds or the prior."
        )
    trained = trainer.best.to(settings.dtype).eval().requires_grad_(False)
    record = _record(simulator, None if prior is None else source.prior, settings) | outcome
    if isinstance(trained, SampleNetwork | SeriesNetwork):
        trained._record = record
    elif not hasattr(trained, "record") or _is_record(trained.record):
        trained.record = record  # type: ignore[assignment]
    return trained


def _build(network: str | nn.Module, examples: Examples, settings: Settings) -> nn.Module:
    if isinstance(network, nn.Module):
        frozen = [not weights.requires_grad for weights in network.parameters()]
        if not frozen:
            raise ValueError("The network has no weights to train. Pass it as summary= instead.")
        built = frozen_copy(network, settings.device, settings.dtype)
        for weights, fixed in zip(built.parameters(), frozen, strict=True):
            weights.requires_grad_(all(frozen) or not fixed)
        if not isinstance(built, SampleNetwork | SeriesNetwork) or built.record:
            return built  # a trained one keeps the scaling that its weights suit
    else:
        if network == "auto":
            network = "series" if order_matters(examples.data) else "sample"
        with torch.device("cpu"):
            built = _NETWORKS[network](examples.data.shape[1:], settings.n_free)
        # The layers train much faster in float32. Only the input scaling needs full precision.
        built.to(settings.device, torch.float32)
        for scaling in built.modules():
            if isinstance(scaling, Profile | Squash):
                scaling.to(settings.dtype)
    built.calibrate(examples.data)
    return built


class _Trainer:
    def __init__(self, network: nn.Module, validation: Examples, source: ExampleStream) -> None:
        self.network, self.validation, self.source = network.train(), validation, source
        self.average = copy.deepcopy(network).eval().requires_grad_(False)
        self.best = copy.deepcopy(self.average)
        self.targets = Targets(validation.x, source.space.lower)
        self.weights = [each for each in network.parameters() if each.requires_grad]
        self.optimiser = torch.optim.Adam(self.weights, _LEARNING_RATE, foreach=True)
        self.n_steps = 0

    def train(self, n_simulations: int, size: int, patience: int, deadline: float) -> dict:
        """Leaves the best network in `best`, and returns what happened."""
        losses, used, stopped_by = [self._validate()], 0, "n_simulations"
        progress = self.source.settings.progress
        hidden = None if progress is None else not progress
        with tqdm(total=n_simulations, unit=" simulations", disable=hidden) as bar:
            while used < n_simulations:
                count = min(size, n_simulations - used)
                rate = _LEARNING_RATE * (1 + math.cos(math.pi * used / n_simulations)) / 2
                self._learn_from(self.source.draw(count), rate, deadline)
                used += count
                losses.append(self._validate())
                since_best = len(losses) - 1 - losses.index(min(losses))
                if since_best == 0:
                    self.best.load_state_dict(self.average.state_dict())
                bar.set_postfix(error=f"{min(losses):.3g}", refresh=False)
                bar.update(count)
                if since_best >= patience or time.monotonic() > deadline:
                    stopped_by = "patience" if since_best >= patience else "time_limit"
                    break
        if min(losses) == losses[0]:
            warn(
                f"Training did not improve the network before it was stopped by {stopped_by}. "
                "Raise that, or check that the data depend on the parameters."
            )
        errors = [loss if math.isfinite(loss) else None for loss in losses]
        return {"n_simulations": used, "stopped_by": stopped_by, "validation_errors": errors}

    def _learn_from(self, examples: Examples, rate: float, deadline: float) -> None:
        self.optimiser.param_groups[0]["lr"] = rate
        count = len(examples.x)
        for _ in range(_PASSES if count > 1 else 0):
            with self.source.random:
                order = torch.randperm(count, device="cpu").to(examples.x.device)
            for rows in order.tensor_split(math.ceil(count / _BATCH)):
                if time.monotonic() > deadline:
                    return
                self.optimiser.zero_grad()
                self._errors(self.network, examples.take(rows)).mean(0).log().mean().backward()
                for weights in self.weights:  # one overflow must not spoil every weight
                    if weights.grad is not None:
                        weights.grad.nan_to_num_(0.0, 0.0, 0.0)
                nn.utils.clip_grad_norm_(self.weights, 1.0, foreach=True)
                with torch.device("cpu"):  # PyTorch 2.6 counts steps on the default device
                    self.optimiser.step()
                self._update_average()

    @torch.no_grad()
    def _update_average(self) -> None:
        self.n_steps += 1
        share = max(1 - _AVERAGING, 1 / self.n_steps)
        for mean, new in zip(self.average.parameters(), self.network.parameters(), strict=True):
            mean.lerp_(new, share)

    @torch.no_grad()
    def _validate(self) -> float:
        """The geometric mean over parameters of the mean absolute error; infinite if NaN."""
        for kept, new in zip(self.average.buffers(), self.network.buffers(), strict=True):
            kept.copy_(new)
        rows = torch.arange(len(self.validation.x), device=self.validation.x.device)
        errors = [self._errors(self.average, self.validation.take(r)) for r in rows.split(_BATCH)]
        error = float(torch.cat(errors).mean(0).log().mean().exp())
        return math.inf if math.isnan(error) else error

    def _errors(self, network: nn.Module, examples: Examples) -> Tensor:
        """(N, q) absolute errors."""
        # Our own networks draw nothing, and run faster outside.
        with nullcontext() if type(network) in _NETWORKS.values() else self.source.random:
            predicted = Hook(network, 1)(examples.context, examples.data)
        if getattr(predicted, "shape", None) != examples.x.shape:
            raise ValueError(
                f"The network must turn data {tuple(examples.data.shape)} into one number for each "
                f"free parameter, {tuple(examples.x.shape)}, but returned "
                f"{tuple(getattr(predicted, 'shape', ()))}. Change its last layer."
            )
        return (predicted - self.targets(examples.x)).abs()


def _is_record(value: Any) -> bool:
    """Of an earlier training. Anything else under that name is the network's own, and stays."""
    return isinstance(value, dict) and "validation_errors" in value


def _record(simulator: Any, prior: Prior | None, settings: Settings) -> dict[str, Any]:
    return {
        "simulator": getattr(simulator, "__name__", type(simulator).__name__),
        "bounds": {
            name: [end if math.isfinite(end) else str(end) for end in ends]
            for name, ends in settings.bounds.items()
        },
        "prior": prior and prior.text,
        "seed": settings.seed,
    }
