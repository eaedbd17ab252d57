"""The audit at the answer catches a kernel that is not the user's model, and no other."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.distributions import Normal

import torchflimo
from torchflimo import batch_infer, quantiles, summaries
from torchflimo._landscape import Process

close = torch.testing.assert_close
MISMATCH = "cannot run as a kernel, because the kernel's results differ from its own at"
BOUNDS = {"mu": (-9.0, 9.0), "sigma": (0.1, 9.0)}


def is_traced(R):
    return R.shape[:2] == (1, 1)


class Flawed(torchflimo.Simulator):
    """Its kernel adds `flaw` to the data, which the model itself does not."""

    n_draw = 8
    defaults = {"n_sim": 10, "n_cov": 40, "n_starts": 1, "refine": False}  # noqa: RUF012

    def __init__(self):
        super().__init__()
        self.bounds = BOUNDS

    def forward(self, theta, R, flaw):
        y = self.sound(theta, R)
        return y + flaw[:, None, None].to(y.dtype) if is_traced(R) else y

    def sound(self, theta, R):
        return quantiles.normal(R, *theta[:, :, None, None].unbind(1))

    def summary(self, y):
        return summaries.moments(y)


def data_and_flaws(n_datasets, flawed, size=0.5):
    flaw = torch.zeros(n_datasets, dtype=torch.float64)
    generator = torch.Generator().manual_seed(0)
    data = 1 + 2 * torch.randn(n_datasets, 8, dtype=torch.float64, generator=generator)
    flaw[flawed] = size
    return data, {"flaw": flaw}


@pytest.mark.parametrize(("dtype", "size"), [(torch.float64, 1e-3), (torch.float32, 0.05)])
def test_one_wrong_row_in_a_thousand_is_caught(dtype, size):
    data, context = data_and_flaws(1000, 617, size)
    options = {"context": context, "dtype": dtype, "uncertainty": False, "distance": "euclidean"}
    with pytest.warns(UserWarning, match=MISMATCH) as seen:
        fit = batch_infer(Flawed(), data, **options)
    assert [each.filename for each in seen] == [__file__]
    assert fit.estimate.equal(batch_infer(Flawed(), data, compile=False, **options).estimate)
    assert fit.settings["backend"] == "eager"
    assert f"mu = {float(fit.estimate[617, 0] - size):.2g}"[:7] in fit.settings["obstacle"]

    context["flaw"][617] = 0.0
    assert batch_infer(Flawed(), data, **options).settings["backend"] != "eager"


@pytest.mark.parametrize("threads", [0, 2])
def test_only_the_chunk_that_fails_is_fitted_again(threads, tmp_path):
    data, context = data_and_flaws(40, 33)
    sound = batch_infer(Flawed(), data, context={"flaw": torch.zeros(40)})
    options = {"context": context, "chunk_size": 8, "checkpoint": tmp_path}
    with ThreadPoolExecutor(2) as pool, pytest.warns(UserWarning, match=MISMATCH):
        fit = batch_infer(Flawed(), data, executor=pool if threads else None, **options)
    close(fit.estimate, sound.estimate, rtol=1e-5, atol=1e-6)
    assert fit.estimate[:8].equal(sound.estimate[:8])
    assert not fit.estimate[32:].equal(sound.estimate[32:])
    assert batch_infer(Flawed(), data, **options).estimate.equal(fit.estimate)


def test_a_single_fit_and_every_restart_are_audited():
    data, _ = data_and_flaws(1, 0)
    with pytest.warns(UserWarning, match=MISMATCH):
        fit = torchflimo.infer(Flawed(), data[0], context={"flaw": 0.5}, n_restarts=3)
    eager = torchflimo.infer(Flawed(), data[0], context={"flaw": 0.5}, n_restarts=3, compile=False)
    assert fit.theta.equal(eager.theta)


def test_a_row_that_only_the_kernel_fails_is_audited_too():
    data, context = data_and_flaws(20, 11, torch.inf)
    with pytest.warns(UserWarning, match=MISMATCH):
        fit = batch_infer(Flawed(), data, context=context)
    assert fit.converged.all()


class Chaotic(Flawed):
    n_draw = 200

    def __init__(self):
        super().__init__()
        self.bounds = {"r": (30.0, 60.0)}

    def sound(self, theta, R):
        def step(x, z):
            return theta * x * (0.1 * z - x).exp()

        return torchflimo.run_steps(step, 1.0, quantiles.normal(R))

    def summary(self, y):
        return y.mean(-1)


class Counts(Flawed):
    """In float32, rounding tips many of its counts."""

    n_draw = 30

    def __init__(self):
        super().__init__()
        self.bounds = {"rate": (1e3, 1e5)}

    def sound(self, theta, R):
        return quantiles.poisson(R, theta[:, :, None])

    def summary(self, y):
        return y.mean(-1) - 3e4


@pytest.mark.parametrize(
    ("model", "theta", "dtype", "size"),
    [(Chaotic(), 45.0, torch.float64, 0.3), (Counts(), 3e4, torch.float32, 30.0)],
)
def test_magnified_rounding_passes_and_does_not_hide_a_wrong_row(model, theta, dtype, size):
    context = {"flaw": torch.zeros(200)}
    data = torchflimo.simulate(model, [theta], 200, context=context)
    options = {"dtype": dtype, "uncertainty": False, "distance": "euclidean", "init": [theta]}
    assert batch_infer(model, data, context=context, **options).settings["backend"] != "eager"
    context["flaw"][123] = size
    with pytest.warns(UserWarning, match=MISMATCH):
        batch_infer(model, data, context=context, **options)


def test_the_users_own_error_is_raised_though_few_simulations_meet_it():
    def model(theta, R):
        scale = theta[:, 1, None, None] * (R[..., :1] - 0.003).sign()
        return Normal(theta[:, 0, None, None], scale).icdf(R[..., 1:]) + 0 * scale.log()

    data, _ = data_and_flaws(3, 0)
    with pytest.raises(ValueError, match="Expected parameter scale"):
        batch_infer(model, data, bounds=BOUNDS, n_draw=9, summary=summaries.moments)


def test_a_reference_replaces_the_simulator_that_differs_from_it():
    class Twin(Flawed):
        def forward(self, theta, R, flaw):
            return self.sound(theta, R) + flaw[:, None, None]

        def _reference(self):
            return Flawed()

    data, context = data_and_flaws(5, 3)
    with pytest.warns(UserWarning, match="on tensors and on numbers differ"):
        fit = batch_infer(Twin(), data, context=context, compile=False)
    assert fit.estimate.equal(batch_infer(Flawed(), data, context=context, compile=False).estimate)
    assert batch_infer(Twin(), data[:3], context={"flaw": torch.zeros(3)}).converged.all()


def test_a_batch_pays_for_about_one_eager_simulation_a_row(monkeypatch):
    counted, simulate = [], Process.simulate

    def counting(self, theta, noise, context):
        counted.append(noise.shape[0] * noise.shape[1])
        return simulate(self, theta, noise, context)

    monkeypatch.setattr(Process, "simulate", counting)
    data, context = data_and_flaws(500, [])
    batch_infer(Flawed(), data, context=context)
    assert 500 < sum(counted) < 520
    counted.clear()
    torchflimo.infer(Flawed(), data[0], context={"flaw": 0.0})
    assert len(counted) == 2  # the trace and the audit


@pytest.mark.parametrize("synthetic", [False, True])
def test_draws_are_audited(synthetic):
    data, context = data_and_flaws(9, 7)
    options = {"context": context, "prior": Normal(1.0, 3.0)}
    if synthetic:
        options |= {"given": lambda y: y.abs().amax(-1) > 0.01}
    with pytest.warns(UserWarning, match=MISMATCH):
        draws = torchflimo.batch_sample(Flawed(), data, 20, **options)
    assert draws.synthetic.all() == synthetic
    assert draws.settings["backend"] == "eager"
    eager = torchflimo.batch_sample(Flawed(), data, 20, compile=False, **options)
    close(draws.theta, eager.theta, equal_nan=True)
