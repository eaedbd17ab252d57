"""Every kind of input gives the same result on workers and from a checkpoint."""

import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from inputs.models import Gauss, named_moments, samples
from running.test_executors import Courier
from torch import nn

from torchflimo import Observed, batch_infer

DATA = samples(4)
MOMENTS = Gauss().summary(DATA)
COVARIANCES = torch.eye(2) * torch.arange(1.0, 5.0)[:, None, None]


def above(least):
    return lambda y: y.mean(-1) > least


def two_halves(y):
    return torch.stack([y[..., :20].nanmean(-1), y.abs().nanmean(-1)], -1)


def scripted(seed):
    if not hasattr(torch.jit, "script"):
        pytest.skip("this PyTorch has no TorchScript")
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return torch.jit.script(nn.Sequential(nn.Linear(40, 8), nn.Tanh(), nn.Linear(8, 3)))


def gappy(step):
    return DATA.index_fill(1, torch.arange(0, 40, step), math.nan)


# Each gives the arguments for 0 or 1; the two differ as little as a user's edit might.
CALLS = {
    "given": lambda n: {"data": DATA, "given": above(-30 - n)},
    "constraint": lambda n: {"data": DATA, "constraint": lambda t: 4 + n / 100 - t.sum(1)},
    "Observed.covariance": lambda n: {"data": Observed(MOMENTS, COVARIANCES + n / 100)},
    "weight matrix": lambda n: {"data": DATA, "distance": np.eye(2) + n / 100},
    "refine": lambda n: {"data": DATA, "refine": not n},
    "data": lambda n: {"data": gappy(3 + n), "summary": two_halves},
    "summary": lambda n: {"data": DATA, "summary": scripted(n), "max_iter": 200},
    "bounds": lambda n: {
        "data": pd.DataFrame(DATA.numpy(), list("dcba")),
        "summary": named_moments,
        "bounds": {"m": (-9, 9 + n)},
    },
}


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("name", CALLS)
def test_workers_and_checkpoints_agree_and_a_change_is_noticed(name, tmp_path):
    fit = partial(batch_infer, Gauss(), chunk_size=1)
    right = fit(**CALLS[name](0))
    on_workers = fit(**CALLS[name](0), executor=Courier(), checkpoint=tmp_path)
    next(tmp_path.glob("chunk-*-1-2.flimo")).unlink()
    resumed = fit(**CALLS[name](0), checkpoint=tmp_path)
    for each in (on_workers, resumed):
        pd.testing.assert_frame_equal(each.to_frame(), right.to_frame(), check_exact=True)
        assert each.settings == right.settings
    with pytest.raises(ValueError, match=f"another run, which differs in: .*{name}"):
        fit(**CALLS[name](1), checkpoint=tmp_path)


def test_a_checkpoint_notices_a_threshold_that_no_probe_comes_near(tmp_path):
    batch_infer(Gauss(), DATA, given=lambda y: y.mean(-1) > -500, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="the thresholds in given"):
        batch_infer(Gauss(), DATA, given=lambda y: y.mean(-1) > -600, checkpoint=tmp_path)
