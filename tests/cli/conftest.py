import io
import shlex
import sys
from typing import NamedTuple

import pandas as pd
import pytest

from torchflimo._cli import main

MODELS = """
import torch
import torchflimo

print("loading")


class Lifetimes(torchflimo.Simulator):
    bounds = {"rate": (0.01, 100.0)}

    def __init__(self, n_obs, unit=1.0):
        super().__init__()
        self.n_draw, self.unit = n_obs, unit

    def forward(self, theta, R):
        return -R.log() * self.unit / theta[:, 0, None, None]

    def summary(self, y):
        return y.mean(-1, keepdim=True)


class Pairs(torchflimo.Simulator):
    bounds = {"a": (-9.0, 9.0), "b": (-9.0, 9.0)}
    n_draw = 6

    def forward(self, theta, R):
        return theta[:, None, None, :] + 0.01 * (R.unflatten(-1, (3, 2)) - 0.5)

    def summary(self, y):
        return y.mean(-2)


class Random(Lifetimes):
    def forward(self, theta, R):
        return super().forward(theta, torch.rand_like(R))


class Misspelt(Lifetimes):
    def forward(self, theta, R):
        return thta
"""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def table(self):
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds models.py."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delenv("TORCHFLIMO_TRACEBACK", raising=False)
    (tmp_path / "models.py").write_text(MODELS)

    def run(line, *more):
        status = main([*shlex.split(line), *map(str, more)])
        return Outcome(status, *capsys.readouterr())

    return run
