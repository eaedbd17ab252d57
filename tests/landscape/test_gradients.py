"""A landscape's derivatives from its kernel are PyTorch's, and the solvers run on them."""

import pytest
import torch

import torchflimo
from torchflimo import batch_infer, quantiles
from torchflimo._kernels import _rows

close = torch.testing.assert_close


class Chain(torchflimo.Simulator):
    def __init__(self, p):
        super().__init__()
        self.bounds, self.n_draw = {"w": ([-5.0] * p, 5.0), "pull": (0.3, 0.3)}, p + 1

    def forward(self, theta, R):
        w, pull, z = theta[:, None, :-1], theta[:, None, -1:], quantiles.normal(R)
        y = w + pull * (w.roll(1, -1) + z[..., 1:]).tanh() + 0.2 * z[..., 1:]
        return torch.cat([y, w.square().mean(-1, keepdim=True) + z[..., :1]], -1)


def data_of(p):
    return torchflimo.simulate(Chain(p), [*torch.linspace(-1, 1, p).tolist(), 0.3], 3)


OPTIONS = {
    "optimal": {},
    "penalty": {"distance": "euclidean", "penalty": lambda theta: theta.pow(4).sum(1) / 10},
    "own distance": {"distance": lambda s, o: (s - o).cosh().log().sum(-1)},
    "constraint": {"distance": "euclidean", "constraint": lambda theta: theta[:, 0] + 0.5},
}


@pytest.mark.parametrize(
    ("method", "p", "kind"),
    [(method, 3, kind) for method in ("l-bfgs", "newton") for kind in OPTIONS]
    + [(method, 40, "optimal") for method in ("l-bfgs", "newton", "gauss-newton")],
)
def test_a_fit_on_the_kernel_is_the_eager_one(method, p, kind, monkeypatch):
    options = {"method": method, "refine": False, "uncertainty": False} | OPTIONS[kind]
    eager = batch_infer(Chain(p), data_of(p), compile=False, **options)
    fit = batch_infer(Chain(p), data_of(p), compile=True, **options)
    assert fit.settings["backend"] != "eager"
    assert fit.converged.all()
    assert None not in _rows._fused.values()
    close(fit.estimate, eager.estimate, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"reduce": "median"}, "median"), ({"method": "torchmin:bfgs"}, "not one of ours")],
)
def test_gradients_that_only_pytorch_has_are_an_obstacle(options, cause):
    options = {"method": "l-bfgs", "distance": "euclidean", "uncertainty": False} | options
    fit = batch_infer(Chain(2), data_of(2)[:1], **options)
    assert fit.settings["backend"] == "eager"
    assert cause in fit.settings["obstacle"]
