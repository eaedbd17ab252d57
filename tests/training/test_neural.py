import copy
import math

import pytest
import torch
from torch import nn
from torch.distributions import Normal, Uniform
from toys import Location, close

import torchflimo
from torchflimo import learn_summary, quantiles
from torchflimo.summaries import SampleNetwork, SeriesNetwork

BRIEFLY = {"n_simulations": 512}


class Cauchy(torchflimo.Simulator):
    def __init__(self, unit=1.0, origin=0.0):
        super().__init__()
        self.bounds = {"loc": (-3.0, 3.0), "scale": (0.5, 3.0)}
        self.n_draw, self.unit, self.origin = 100, unit, origin

    def forward(self, theta, R):
        y = quantiles.cauchy(R, theta[:, 0, None, None], theta[:, 1, None, None])
        return self.origin + self.unit * y


class Echo(torchflimo.Simulator):
    """Every value is standard normal: only neighbours tell the angle."""

    def __init__(self):
        super().__init__()
        self.bounds, self.n_draw = {"angle": (-0.7, 0.7)}, 41

    def forward(self, theta, R):
        z, angle = quantiles.normal(R), theta[..., None]
        return angle.cos() * z[..., 1:] + angle.sin() * z[..., :-1]


class Pairs(Echo):
    """The same, as 20 independent pairs."""

    def forward(self, theta, R):
        y = super().forward(theta, R)
        return torch.stack([y[..., ::2], quantiles.normal(R[..., :-1:2])], -1)


def randn(*shape, device="cpu"):
    generator = torch.Generator().manual_seed(0)
    return torch.randn(shape, generator=generator, dtype=torch.float64).to(device)


def test_a_learned_summary_nears_the_likelihood_on_heavy_tails_at_any_scale(device):
    model, truth = Cauchy(unit=1e-20, origin=1e-12), torch.tensor([1.0, 1.5], device=device)
    network = learn_summary(model, n_simulations=8000, device=device)
    assert isinstance(network, SampleNetwork)
    data = torchflimo.simulate(model, truth, 100, device=device)
    fit = torchflimo.batch_infer(model, data, summary=network, n_sim=10, n_cov=16, xtol=1e-6)
    assert fit.converged.all()
    # The information is n / (2 scale^2) for both. Quartiles are 1.11 times worse, moments useless,
    # and the error of 100 fits is itself uncertain by 7%.
    bound = 1.5 * math.sqrt(2 / 100 * (1 + 1 / 10))
    assert ((fit.estimate - truth).square().mean(0).sqrt() < 1.11 * 1.2 * bound).all()


@pytest.mark.parametrize(("model", "kind"), [(Echo(), SeriesNetwork), (Pairs(), SampleNetwork)])
def test_dependence_is_learned_by_the_network_that_suits_it(model, kind, device):
    network = learn_summary(model, n_simulations=6000, device=device)
    assert type(network) is kind
    angles = torch.linspace(-0.7, 0.7, 300, device=device, dtype=torch.float64)[:, None]
    summaries = network(torchflimo.simulate(model, angles))
    # The sample correlation reaches about 0.88; marginal values give 0 +- 0.06.
    assert torch.cat([angles, summaries], 1).T.corrcoef()[0, 1] > 0.75


@pytest.mark.parametrize("event", [(), (1,), (2,), (50,), (37, 3), (6, 2, 2)])
@pytest.mark.parametrize("kind", [SampleNetwork, SeriesNetwork])
def test_networks_take_any_shape_and_keep_rows_apart(kind, event, device):
    network, y = kind(event, 2).to(device, torch.float64), randn(5, 4, *event, device=device)
    network.calibrate(y)
    summaries = network(y)
    assert summaries.shape == (5, 4, 2)
    assert summaries.isfinite().all()
    y[0, 0] = math.nan
    close(network(y)[1:], summaries[1:].detach())
    assert network(y[0, 0]).isnan().all()


def test_only_the_series_network_sees_order():
    y = randn(8, 30, 2)
    sample, series = SampleNetwork((30, 2), 2).double(), SeriesNetwork((30, 2), 2).double()
    assert torch.allclose(sample(y.roll(7, 1)), sample(y), rtol=0, atol=1e-12)
    assert not torch.allclose(series(y.roll(7, 1)), series(y), rtol=0, atol=1e-7)
    with pytest.raises(ValueError, match=r"shape \(30, 2\)"):
        sample(y[:, :29])


def test_no_convolution_is_left_to_cudnn_which_would_round_to_tf32(monkeypatch):
    monkeypatch.setattr(nn.functional, "conv1d", pytest.fail)
    assert SeriesNetwork(30, 2)(randn(4, 30)).isfinite().all()


@pytest.mark.parametrize("kind", [SampleNetwork, SeriesNetwork])
def test_gradients_are_right_and_stay_finite_on_constant_data(kind):
    network = kind((7, 2), 2, width=8).double()
    assert torch.autograd.gradcheck(network, randn(7, 2).requires_grad_(), check_forward_ad=True)
    zeros = torch.zeros(20, 7, 2, dtype=torch.float64, requires_grad=True)
    network.calibrate(zeros)
    assert torch.autograd.grad(network(zeros).sum(), zeros)[0].isfinite().all()


@pytest.mark.parametrize(("name", "dtype"), [("sample", torch.float64), ("series", torch.float32)])
def test_a_seed_fixes_the_network_and_a_file_keeps_it(name, dtype, tmp_path, capsys):
    options = {"network": name, "dtype": dtype, **BRIEFLY}
    state, y = torch.get_rng_state(), randn(5, 10)
    with torch.no_grad(), torch.device("meta"):
        network = learn_summary(Location(10), seed=3, progress=True, **options)
    network.save(tmp_path / "network")
    loaded = torchflimo.load(tmp_path / "network")
    assert torch.equal(torch.get_rng_state(), state)
    assert loaded(y).dtype == dtype
    assert torch.equal(loaded(y), network(y))
    assert loaded.record == network.record
    assert (loaded.record["seed"], loaded.record["bounds"]) == (3, {"mean": [-100.0, 100.0]})
    out, err = capsys.readouterr()
    assert out == ""
    assert "512/512" in err
    assert torch.equal(learn_summary(Location(10), seed=3, **options)(y), network(y))
    assert not torch.equal(learn_summary(Location(10), seed=4, **options)(y), network(y))


def test_training_follows_the_prior_the_bounds_and_the_context():
    seen = []

    def simulator(theta, R, dose):
        seen.append(torch.cat([theta, dose[:, None]], 1))
        return quantiles.normal(R) + (theta.sum(1) * dose)[:, None, None]

    bounds = {"a": (0.0, math.inf), "fixed": (2.0, 2.0), "b": (0.01, 100.0)}
    options = {"prior": {"a": Normal(0.0, 1.0)}, "context": {"dose": [1.0, 3.0]}, **BRIEFLY}
    assert learn_summary(simulator, bounds=bounds, n_draw=5, **options).n_outputs == 2
    a, fixed, b, dose = torch.cat(seen).T
    error = 4 / math.sqrt(len(a))
    assert a.min() > 0
    assert abs(a.mean() - math.sqrt(2 / math.pi)) < 0.61 * error  # half-normal
    assert abs((b < 1).double().mean() - 0.5) < 0.5 * error  # log-uniform
    assert (fixed.unique().tolist(), dose.unique().tolist()) == ([2.0], [1.0, 3.0])


def test_training_stops_when_it_stalls_or_time_is_up():
    stalled = learn_summary(Location(1, (-0.1, 0.1)), patience=1).record
    assert stalled["stopped_by"] == "patience"
    assert stalled["validation_errors"][-1] >= min(stalled["validation_errors"][:-1])
    with pytest.warns(UserWarning, match="did not improve"):
        assert learn_summary(Location(), time_limit=0).record["stopped_by"] == "time_limit"


def test_simulations_that_fail_are_left_out_with_a_warning():
    def simulator(theta, R):
        return theta[..., None].sqrt() + R

    with pytest.warns(UserWarning, match="were left out"):
        network = learn_summary(simulator, bounds={"t": (-1, 9)}, n_draw=4, **BRIEFLY)
    assert network(torch.ones(4)).isfinite().all()
    with pytest.raises(ValueError, match="NaN or infinity"):
        learn_summary(simulator, bounds={"t": (-9, 1)}, n_draw=4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"mean": (0, math.inf)}}, r"range for \['mean'\]"),
        ({"bounds": {"mean": (1, 1)}}, "nothing to learn"),
        ({"prior": Uniform(200.0, 300.0)}, "no mass"),
        ({"network": "transformer"}, "network must be"),
        ({"network": nn.Linear(3, 2)}, "one number for each"),
        ({"network": nn.Identity()}, "no weights"),
        ({"context": {"dose": [1.0]}}, "does not take"),
        ({"time_limit": -1}, "time_limit"),
    ],
)
def test_bad_requests_say_what_to_change(options, message):
    with pytest.raises(ValueError, match=message):
        learn_summary(Location(), **options)


def own_network(n=12):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        layers = [nn.Linear(n, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Dropout(0.2), nn.Linear(8, 1)]
    with torch.no_grad():  # positive weights make it increase with every value
        layers[0].weight.abs_().mul_(0.2)
        layers[-1].weight.abs_()
    return nn.Sequential(*layers)


def assert_unchanged(network, before):
    torch.testing.assert_close(network.state_dict(), before.state_dict(), rtol=0, atol=0)
    assert [part.training for part in network.modules()] == [p.training for p in before.modules()]
    for weights, old in zip(network.parameters(), before.parameters(), strict=True):
        assert (weights.requires_grad, weights.grad) == (old.requires_grad, None)


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_any_module_passes_gradients_and_comes_back_unchanged(frozen, dtype, device):
    network = own_network().to(dtype).requires_grad_(not frozen).train()
    before, model = copy.deepcopy(network), Location(12, (-3.0, 3.0))
    R = torchflimo.draw_uniforms(1, 1, 12, seed=0)
    data = 0.7 + quantiles.normal(R[0, 0])
    torchflimo.check_simulator(model, data, summary=network, device=device)
    fit = torchflimo.infer(model, data, summary=network, R=R, method="l-bfgs", device=device)
    close(fit.estimate, [0.7], atol=1e-4)
    assert_unchanged(network, before)


def test_a_bare_dropout_layer_is_switched_off_too():
    layer, R = nn.Dropout(0.5), torchflimo.draw_uniforms(1, 1, 3, seed=0)
    fit = torchflimo.infer(Location(), 2 + quantiles.normal(R[0, 0]), summary=layer, R=R)
    close(fit.estimate, [2.0], atol=1e-4)
    assert layer.training


def test_a_copy_of_the_users_network_is_trained():
    network, model = own_network(), Location(12, (-3.0, 3.0))
    before = copy.deepcopy(network)
    trained = learn_summary(model, network=network, n_simulations=2048)
    assert_unchanged(network, before)
    assert not trained.training
    # The targets are asinh(mean / 3): -0.62 and 0.62.
    data = torchflimo.simulate(model, [[-2.0], [2.0]] * 50)
    close(trained(data).view(50, 2).mean(0), [-0.62, 0.62], atol=0.15)


def test_a_checkpoint_notices_a_retrained_summary(tmp_path):
    network, model, data = own_network(), Location(12, (-3.0, 3.0)), randn(2, 12)
    for _ in range(2):
        torchflimo.batch_infer(model, data, summary=network, checkpoint=tmp_path)
    network[1].running_mean += 0.1
    with pytest.raises(ValueError, match=r"summary\.1\.running_mean"):
        torchflimo.batch_infer(model, data, summary=network, checkpoint=tmp_path)
