import math

import numpy as np
import pytest
import torch
from toys import Lifetimes, with_means

import torchflimo
from torchflimo import quantiles

MODEL = {"bounds": {"mean": (-10, 10)}, "n_draw": 3}


def location(theta, R):
    return theta[:, None] + quantiles.normal(R)


def in_place(theta, R):
    R += theta[:, None]
    return R


MISTAKES = {
    "randn": (lambda t, R: t[:, None] + torch.randn_like(R), "Take all randomness from R"),
    "numpy random": (lambda t, R: t[:, None] + R * np.random.rand(), "randomness"),
    "index past n_draw": (lambda t, R: location(t, R) + R[..., 5, None], "n_draw covers"),
    "slice past n_draw": (lambda t, R: location(t, R[..., :10]), "Raise n_draw"),
    "averaged": (lambda t, R: location(t, R).mean(1), r"must return \(B, n_sim"),
    "transposed": (lambda t, R: location(t, R).transpose(0, 1), r"must return \(B, n_sim"),
    "other event": (lambda t, R: location(t, R)[..., :2], r"shape \(2,\).*shape \(3,\)"),
    "no broadcasting": (lambda t, R: t[:, 0] + R, r"theta\[:, 0, None, None\]"),
    "first row only": (lambda t, R: t[0] + R, "mixes rows"),
    "global mean": (lambda t, R: t[:, None] + R - R.mean(), "mixes rows"),
    "in place": (in_place, "in place"),
    "list": (lambda t, R: [location(t, R)], "torch.stack"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_fit_refuses_a_broken_simulator_and_says_what_to_change(mistake):
    simulator, remedy = MISTAKES[mistake]
    state = torch.get_rng_state()
    with pytest.raises(ValueError, match=remedy):
        torchflimo.batch_infer(simulator, with_means(1, 2), **MODEL)
    with pytest.raises(ValueError, match=remedy):
        torchflimo.check_simulator(simulator, with_means(1)[0], **MODEL)
    assert torch.equal(state, torch.get_rng_state()) != (mistake == "randn")  # its own draws


@pytest.mark.parametrize(
    ("summary", "remedy"),
    [
        (lambda y: y.mean(), "last axes"),
        (lambda y: torch.stack([y.mean(-1), y.std(-1)]), "torch.stack"),
        (lambda y: y.mean(-1) / y.std(), "mixes rows"),
        (lambda y: y.mean(-1) - y.mean((1, 2))[:, None], "mixes simulations"),
    ],
)
def test_a_broken_summary_is_refused(summary, remedy):
    with pytest.raises(ValueError, match=remedy):
        torchflimo.batch_infer(location, with_means(1, 2), summary=summary, **MODEL)


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (lambda t, R: location(t.detach(), R), r"No gradient reaches \['mean'\]"),
        (lambda t, R: t.numpy()[:, None] + R.numpy(), "No gradient"),
        (lambda t, R: location(t, R).round(), "No gradient"),
        (lambda t, R: location(t, R) + (0 * t[:, None]).sqrt(), "gradient.*not finite"),
        (lambda t, R: location(t, R) * math.inf, "Summaries.*not finite"),
        (lambda t, R: location(t, R) * 1e-3 + (1e4 * t[:, None] * R).sin(), "chaotic"),
    ],
)
def test_check_simulator_finds_bad_gradients(simulator, message):
    with pytest.raises(ValueError, match=message):
        torchflimo.check_simulator(simulator, **MODEL)


def test_check_simulator_passes_sound_simulators_and_rejects_the_same_with_a_stricter_demand():
    torchflimo.check_simulator(Lifetimes())

    def counts(theta, R):
        return quantiles.poisson(R, theta[:, None].exp())

    torchflimo.check_simulator(counts, gradients=False, **MODEL)
    with pytest.raises(ValueError, match="gradients=False"):
        torchflimo.check_simulator(counts, **MODEL)
