"""The runs whose checkpoints release 0.1.0 wrote into tests/storage/release-0.1.0.

Neither they nor those files may change. Run under that release, this file writes them again into
the folder that its argument names.
"""

import sys
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path

import torch
from torch.distributions import Exponential
from torchflimo.simulators import GAndK

import torchflimo
from torchflimo import quantiles

N_DATASETS, N_OBS, N_SAMPLES = 4, 20, 3
# Whole numbers from 1 to 7, so that no rounding enters the data.
DATA = (1 + torch.arange(N_DATASETS * N_OBS) ** 2 % 11 % 7).double().view(N_DATASETS, N_OBS)


class Smooth(torchflimo.Simulator):
    def __init__(self):
        super().__init__()
        self.bounds = {"scale": (0.01, 100.0), "shape": (0.2, 20.0)}
        self.n_draw = N_OBS

    def forward(self, theta, R):
        return quantiles.weibull(R, theta[:, 0, None, None], theta[:, 1, None, None])

    def summary(self, y):
        return torch.stack([y.mean(-1), y.log().mean(-1), y.log().square().mean(-1)], -1)


class Discrete(torchflimo.Simulator):
    def __init__(self):
        super().__init__()
        self.bounds = {"rate": (0.1, 50.0)}
        self.n_draw = N_OBS
        self.defaults = {"n_sim": 24}

    def forward(self, theta, R):
        return quantiles.poisson(R, theta[:, :, None])

    def summary(self, y):
        return y.mean(-1, keepdim=True)


class Chaotic(Discrete):
    def __init__(self):
        super().__init__()
        self.bounds = {"rate": (3.0, 4.0)}

    def forward(self, theta, R):
        for _ in range(100):
            R = theta[:, :, None] * R * (1 - R)
        return 5 * R


def total(y):
    return y.sum(-1, keepdim=True)


RUNS = {  # the simulator, and the options
    "smooth-fit": (Smooth, {}),
    "smooth-fit-with-options": (
        Smooth,
        {"n_sim": 7, "n_cov": 64, "method": "newton", "ftol": 1e-6},
    ),
    "smooth-draws": (Smooth, {"n_samples": N_SAMPLES, "prior": Exponential(0.5)}),
    "discrete-fit": (Discrete, {}),
    "discrete-fit-with-summary": (Discrete, {"summary": total}),
    "discrete-draws": (Discrete, {"n_samples": N_SAMPLES}),
    "chaotic-fit": (Chaotic, {"n_cov": 64, "n_starts": 1}),
    "bundled-fit": (lambda: GAndK(N_OBS, "octiles"), {}),
}


def run(name, folder, **changes):
    make, options = RUNS[name]
    options = {"simulator": make(), "data": DATA, "checkpoint": folder, **options, **changes}
    call = torchflimo.batch_sample if "n_samples" in options else torchflimo.batch_infer
    return call(chunk_size=N_DATASETS // 2 * options.get("n_samples", 1), **options)


class FirstChunkOnly:
    """An executor that is interrupted in the second chunk."""

    _max_workers, started = 1, False

    def submit(self, function, *arguments):
        future = Future()
        if self.started:
            future.set_exception(KeyboardInterrupt())
        else:
            future.set_result(function(*arguments))
        self.started = True
        return future


if __name__ == "__main__":
    for name in RUNS:
        folder = Path(sys.argv[1]) / name
        run(name, folder / "finished").save(folder / "result.flimo")
        with suppress(KeyboardInterrupt):
            run(name, folder / "unfinished", executor=FirstChunkOnly())
