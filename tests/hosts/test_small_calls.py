import numpy as np
import pytest
import torch
from torch import nn
from toys import Location, close, with_means

import torchflimo
from torchflimo import plot, quantiles


@pytest.fixture(scope="module")
def draws():
    prior = torch.distributions.Normal(0.0, 1.0)
    return torchflimo.batch_sample(Location(), with_means(1, 2), 200, prior=prior)


@pytest.mark.parametrize("kind", [list, tuple, np.array, torch.tensor])
def test_several_quantiles_are_the_first_axis(draws, kind):
    levels = [0.875, 0.125, 0.5]
    theta, weights = draws.theta[..., 0].cpu().numpy(), draws.weights.cpu().numpy()
    expected = np.empty((3, 2, 1))
    for row in range(2):
        order = theta[row].argsort()
        mass = weights[row, order].cumsum()
        expected[:, row, 0] = [theta[row, order][mass >= level * mass[-1]][0] for level in levels]
    close(draws.quantile(kind(levels)), expected)
    close(draws[1].quantile(kind(levels)), expected[:, 1])
    close(draws.quantile(kind(levels[:1])), expected[:1])
    close(draws.quantile(levels[0]), expected[0])


@pytest.mark.parametrize("levels", [[0.5, 97.5], [], [[0.5]], "half"])
def test_wrong_levels_are_refused(draws, levels):
    with pytest.raises(ValueError, match="level must"):
        draws.quantile(levels)


def test_plots_take_the_name_of_a_vector():
    fit = torchflimo.infer(
        lambda theta, R: quantiles.normal(R, theta[:, None]),
        [0.0, 1.0, 2.0],
        bounds={"a": (-9, 9), "w": ([-9, -9], [9, 9])},
        n_draw=3,
        compile=False,
    )
    ax = plot.landscape(fit, "w", limits={"w[1]": (1, 3), "w": (-2, 4)}, n_points=5)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("w[0]", "w[1]")
    assert (ax.get_xlim(), ax.get_ylim()) == ((-2, 4), (1, 3))


def test_a_network_of_the_users_own_gets_a_record_unless_it_has_that_name_in_use():
    def train(network, n_simulations):
        return torchflimo.learn_summary(Location(), network=network, n_simulations=n_simulations)

    network = nn.Linear(3, 1)
    nn.init.zeros_(network.weight)
    trained = train(network, 512)
    assert not hasattr(network, "record")
    assert trained.record["bounds"] == {"mean": [-100, 100]}
    assert trained.record["n_simulations"] == 512
    nn.init.zeros_(trained.weight)
    assert train(trained, 640).record["n_simulations"] == 640
    network.record = "mine"
    assert train(network, 512).record == "mine"


@pytest.mark.parametrize("call", [torchflimo.infer, torchflimo.sample])
def test_a_warning_about_compiling_names_the_callers_file(call):
    class Opaque(Location):
        def forward(self, theta, R):
            return R.new_tensor(super().forward(theta, R).detach().cpu().numpy())

    with pytest.warns(UserWarning, match="cannot run as a kernel") as caught:
        call(Opaque(), with_means(1)[0], *[20] * (call is torchflimo.sample), compile=True)
    assert {each.filename for each in caught} == {__file__}
