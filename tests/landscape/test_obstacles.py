"""What runs outside a kernel is named, and a call that it slowed says so."""

import dataclasses

import pytest
import torch

import torchflimo
from torchflimo import quantiles, summaries
from torchflimo._results import _result

OPTIONS = {"bounds": {"mu": (-9.0, 9.0), "sigma": (0.1, 9.0)}, "n_draw": 16}


def normal(theta, R):
    return quantiles.normal(R, *theta[:, :, None, None].unbind(1))


def branching(theta, R):
    y = normal(theta, R)
    return y if (y < 1e6).all() else -y


def in_numpy(y):
    return summaries.moments(y) + 0 * torch.from_numpy(y.detach().numpy()[..., :1])


DATA = torchflimo.simulate(normal, [1.0, 2.0], 2, **OPTIONS)


def fit(model, **options):
    return torchflimo.batch_infer(model, DATA, **{"summary": summaries.moments} | OPTIONS | options)


def draw(model):
    return torchflimo.batch_sample(model, DATA, 8, summary=summaries.moments, **OPTIONS)


@pytest.mark.parametrize("call", [fit, draw])
def test_the_obstacle_is_named_with_its_line(call):
    assert call(normal).settings["obstacle"] is None
    obstacle = call(branching).settings["obstacle"]
    assert obstacle.startswith("branching cannot run as a kernel, because it branches")
    assert f"test_obstacles.py, line {branching.__code__.co_firstlineno + 2})" in obstacle


def test_an_obstacle_in_the_summary_is_named_so():
    settings = fit(normal, summary=in_numpy).settings
    assert settings["backend"] != "eager"
    assert settings["obstacle"].startswith("The summary of normal cannot")


def test_eager_mode_on_request_has_no_obstacle():
    assert fit(branching, compile=False).settings["obstacle"] is None


@pytest.mark.parametrize("call", [fit, draw])
def test_only_a_long_call_with_an_obstacle_remarks_on_it(call, monkeypatch, tmp_path):
    slowed, sound = call(branching), call(normal)
    assert "cannot run as a kernel" not in repr(dataclasses.replace(slowed, _seconds=0.5))
    monkeypatch.setattr(_result, "_NOTICED_SECONDS", 1e-6)
    assert "took" not in repr(sound)
    slowed.save(tmp_path / "result")
    for result in (slowed, slowed[0], torchflimo.load(tmp_path / "result")):
        assert repr(result).endswith(f" s. {slowed.settings['obstacle']}.")


@pytest.mark.parametrize("call", [torchflimo.infer, torchflimo.sample])
def test_a_warning_points_at_the_users_line(call):
    options = OPTIONS | ({"n_samples": 4} if call is torchflimo.sample else {})
    with pytest.warns(UserWarning, match="cannot run as a kernel") as seen:
        call(branching, DATA[0], summary=summaries.moments, compile=True, **options)
    assert {each.filename for each in seen} == {__file__}
