import math

import numpy as np
import pytest
import torch
from scipy import stats
from toys import close

import torchflimo
from torchflimo import summaries


@pytest.fixture
def sample(device):
    return torchflimo.draw_uniforms(2, 3, 21, device=device).log()


def test_moments_match_scipy(sample):
    y = sample.cpu().numpy()
    expected = [y.mean(-1), y.std(-1), stats.skew(y, -1), stats.kurtosis(y, -1, fisher=False)]
    close(summaries.moments(sample, 4), np.stack(expected, -1))


def test_moments_of_a_constant_sample_have_finite_gradients():
    y = torch.full((5,), 2.0, requires_grad=True)
    values = summaries.moments(y, 4)
    assert values.tolist() == [2, 0, 0, 0]
    assert torch.autograd.grad(values.sum(), y)[0].isfinite().all()


@pytest.mark.parametrize("gradients", [True, False])
def test_quantiles_match_numpy(sample, gradients):
    levels = [0, 0.13, 0.5, 0.99, 1]
    with torch.set_grad_enabled(gradients):
        found = summaries.quantiles(sample, levels)
    close(found, np.moveaxis(np.quantile(sample.cpu().numpy(), levels, -1), 0, -1))


def test_the_median_is_the_true_one():
    assert summaries.median(torch.tensor([1.0, 2, 3, 4])) == 2.5
    assert summaries.median(torch.tensor([4, 5, math.inf])) == 5
    assert summaries.median(torch.tensor([4, 5, math.nan, 1, 2])).isnan()
    with torch.no_grad():
        assert summaries.median(torch.arange(2**24 + 1, dtype=torch.float64)) == 2**23


@pytest.mark.filterwarnings("ignore:Skipping serialization of")  # within PyTorch 2.6's compiler
@pytest.mark.parametrize("compiled", [False, True])
def test_the_median_of_a_tie_has_the_mean_slope(compiled):
    def median(t):
        return summaries.median(torch.stack([t * 0 + 1, t, 2 * t - 2, t * 0 + 5]))

    t = torch.tensor(2.0, requires_grad=True)
    function = torch.compile(median) if compiled else median
    assert torch.autograd.grad(function(t), t)[0] == 1.5


def test_order_statistics_and_the_absolute_distance_give_wasserstein(sample):
    def shifted(theta, R):
        return R + theta[:, None]

    R, data = sample[:1, :1].exp(), sample[1, 1]
    options = {"summary": summaries.order_statistics, "distance": "absolute", "R": R}
    fit = torchflimo.infer(shifted, data, bounds={"shift": (-9, 9)}, **options)
    moved = (R[0, 0] + fit.estimate).cpu()
    assert float(fit.loss) == pytest.approx(stats.wasserstein_distance(moved, data.cpu()))
    close(fit.estimate[0], (data.sort().values - R[0, 0].sort().values).median(), atol=1e-5)


def test_bad_ranks_and_levels_are_refused(sample):
    with pytest.raises(ValueError, match="from 1"):
        summaries.order_statistics(sample, [0])
    with pytest.raises(ValueError, match="between 0 and 1"):
        summaries.quantiles(sample, [50])
