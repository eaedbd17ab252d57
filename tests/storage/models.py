"""Simulators that misbehave on cue. Workers and child processes import them from here."""

import os
import signal
from pathlib import Path

import torch
from toys import Lifetimes

import torchflimo


class Watched(Lifetimes):
    """It calls `action(labels)` with the labels of each chunk's data sets, as the chunk starts."""

    def __init__(self, action=None):
        super().__init__(n_draw=20)
        self.defaults = {"n_sim": 4, "n_cov": 32, "n_starts": 1, "ftol": 1e-6}
        self._action = action

    def derive(self, data, label):
        if self._action is not None and len(data) < N_DATASETS:  # planning looks at them all
            self._action([int(each) for each in label.tolist()])
        return {}


N_DATASETS = 12
LABELS = {"label": torch.arange(N_DATASETS)}


def lifetimes():
    return torchflimo.simulate(Lifetimes(20), [2.0, 1.5], N_DATASETS, seed=1)


def fit(action=None, **options):
    options = {"data": lifetimes(), "context": LABELS, **options}
    return torchflimo.batch_infer(options.pop("simulator", Watched(action)), **options)


def draw(action=None, **options):
    options = {"n_samples": 5, "context": LABELS, **options}
    return torchflimo.batch_sample(Watched(action), lifetimes(), **options)


def die_once_at(label, marker, labels):
    if label in labels and not Path(marker).exists():
        Path(marker).touch()
        os.kill(os.getpid(), signal.SIGKILL)


def fit_at_most(most, labels):
    if len(labels) > most:
        raise torch.OutOfMemoryError("CUDA out of memory.")


def assert_same(actual, expected):
    assert type(actual) is type(expected)
    assert (actual.names, actual.bounds) == (expected.names, expected.bounds)
    assert (actual.method, actual.settings) == (expected.method, expected.settings)
    torch.testing.assert_close(
        actual._tensors(), expected._tensors(), rtol=1e-6, atol=1e-9, equal_nan=True
    )
