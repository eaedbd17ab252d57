"""Bad input gets an error that names the cause and the remedy."""

import math

import pytest
import torch
from toys import QUARTILES, Lifetimes, Location, with_means

import torchflimo
from torchflimo import batch_infer


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"mean": (2, 1)}}, "bounds of 'mean'"),
        ({"bounds": {"mean": (math.nan, 1)}}, "bounds of 'mean'"),
        ({"bounds": {"mean": 1}}, "two numbers"),
        ({"bounds": {"mu": (0, 1)}}, r"'mu'.*\['mean'\]"),
        ({"bounds": [(0, 1)]}, "map names"),
        ({"init": [500]}, "mean = 500, outside its bounds"),
        ({"init": [1, 2, 3]}, r"\(p,\) or \(D, p\)"),
        ({"init": {"mu": 1}}, "'mu'"),
        ({"init": "best"}, "'random'"),
        ({"n_sim": 0}, "n_sim"),
        ({"n_restarts": 1.5}, "n_restarts"),
        ({"ftol": -1}, "ftol"),
        ({"method": "adam"}, "gauss-newton"),
        ({"method": "gauss-newton", "distance": "absolute"}, "sum of squares"),
        ({"distance": "cosine"}, "euclidean"),
        ({"distance": lambda a, b: (a - b).square().sum()}, "one number a row"),
        ({"distance": "relative"}, r"summary 0 of data set 1 is zero.*distance='optimal'"),
        ({"penalty": lambda theta: theta}, "one number a row"),
        ({"reduce": "mode"}, "median"),
        ({"R": QUARTILES[0]}, "R must have shape"),
        ({"R": QUARTILES.round()}, "strictly between"),
        ({"R": QUARTILES[..., :2]}, "n_draw is 3"),
        ({"R": QUARTILES, "n_sim": 4}, "n_sim is 4"),
        ({"R": QUARTILES.expand(3, 1, 1, 3)}, "3 data sets, but there are 2"),
        ({"context": {"size": [1, 2]}}, "does not take"),
        ({"context": {"size": [1, 2, 3]}}, "2 data sets"),
        ({"dtype": torch.float16}, "float32"),
        ({"device": "gpu"}, "not a device"),
        ({"device": "mps"}, "Apple GPUs have no float64. Pass dtype=torch.float32"),
        ({"device": "cuda:99"}, "not available.*device='cpu'"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        batch_infer(Location(), with_means(1, 0), **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "hold values"),
        ([[1, 2, 3], 1], "list of arrays"),
        ([["1", "2", "x"]], "text"),
        ([1.0, 2, 3], "call infer"),
        (with_means(1, n=4), r"shape \(3,\).*shape \(4,\)"),
    ],
)
def test_bad_data_are_named(data, message):
    with pytest.raises(ValueError, match=message):
        batch_infer(Location(), data)


def test_an_incomplete_simulator_is_named():
    data, forward = with_means(1), Location().forward
    with pytest.raises(TypeError, match="instance"):
        batch_infer(Location, data, bounds={"mean": (0, 1)})
    with pytest.raises(ValueError, match="bounds="):
        batch_infer(forward, data, n_draw=3)
    with pytest.raises(ValueError, match="n_draw="):
        batch_infer(forward, data, bounds={"mean": (0, 1)})
    with pytest.raises(ValueError, match="context={'sizes'"):
        batch_infer(lambda theta, R, sizes: R, data, bounds={"mean": (0, 1)}, n_draw=3)
    with pytest.raises(TypeError, match="no option 'nsim'"):
        torchflimo.infer(Location(), data[0], nsim=3)
    with pytest.raises(ValueError, match="one parameter"):
        torchflimo.infer(Lifetimes(3), data[0], method="brent")


@pytest.mark.parametrize("options", [{"n_sim": 10**13}, {"n_restarts": 10**13}])
def test_a_request_beyond_memory_is_refused_with_its_size(options):
    with pytest.raises(MemoryError, match=r"[\d,]+ GB.*(Lower|fewer)"):
        batch_infer(Location(), with_means(1), **options)


@pytest.mark.parametrize(
    ("theta", "message"),
    [([1], "2 parameters"), ({"scale": 1}, r"\['shape'\]"), ([-1, 1], "scale = -1, outside")],
)
def test_simulate_refuses_bad_parameters(theta, message):
    with pytest.raises(ValueError, match=message):
        torchflimo.simulate(Lifetimes(), theta)


def test_a_newcomer_s_slips_are_named():
    class Unfinished(Location):
        def __init__(self):
            self.__dict__.update(bounds={"mean": (0, 1)}, n_draw=3)

    data = with_means(1)[0]
    with pytest.raises(TypeError, match=r"super\(\).__init__"):
        torchflimo.infer(Unfinished(), data)
    with pytest.raises(TypeError, match="first argument must be the simulator"):
        torchflimo.infer(data, Location())
    with pytest.raises(ValueError, match="n_draw covers"):
        torchflimo.simulate(lambda theta, R: R[..., 5], [0.5], bounds={"p": (0, 1)}, n_draw=2)
    with pytest.warns(UserWarning, match="all NaN"):
        torchflimo.simulate(
            lambda n, R: torchflimo.quantiles.binomial(R, n[:, None], 0.5),
            [2.5],
            bounds={"n": (1, 9)},
            n_draw=2,
        )


def test_a_remark_says_which_data_sets_it_is_about():
    fit = torchflimo.batch_infer(Location(bounds=(0, 5)), with_means(1, 9, 2, 8))
    assert "On a bound: mean in 2 data sets [index 1, 3]" in repr(fit)
