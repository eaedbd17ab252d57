import math

import numpy as np
import pandas as pd
import pytest
import torch
from inputs.models import N_OBS, Gauss, nanmean, samples
from scipy import stats
from toys import close

import torchflimo
from torchflimo import Status, batch_infer, diagnostics, infer, quantiles, summaries
from torchflimo._hooks import GAPS
from torchflimo._landscape._model import Process

KNOWN_S = {"bounds": {"s": (2, 2)}}
SEEN = torch.tensor([10, N_OBS, 4])
# The pilot's 1000 simulations give a standard deviation to 2.2%; this is four times that.
PILOT = 0.09


def with_gaps(device="cpu"):
    unseen = torch.arange(N_OBS) >= SEEN[:, None]
    return samples(3, device).masked_fill(unseen.to(device), math.nan)


def right_stderr(fit):
    return 2 / SEEN.double().sqrt() * math.sqrt(1 + 1 / fit.settings["n_sim"])


@pytest.mark.parametrize("compile_", [None, False])
def test_standard_errors_count_the_values_that_were_seen(compile_, device):
    fit = batch_infer(Gauss(), with_gaps(device), summary=nanmean, compile=compile_, **KNOWN_S)
    close(fit.stderr[:, 0], right_stderr(fit), rtol=PILOT)
    assert (fit.settings["backend"] == "eager") == (compile_ is False)
    whole = batch_infer(Gauss(), samples(3, device), summary=nanmean, compile=compile_, **KNOWN_S)
    close(fit.estimate[1], whole.estimate[1])


def test_draws_and_the_jackknife_know_of_the_gaps():
    data, n = with_gaps(), 2000
    draws = torchflimo.batch_sample(Gauss(), data, n, summary=nanmean, **KNOWN_S)
    close(draws.theta[..., 0].std(1), 2 / SEEN.double().sqrt(), rtol=4 / math.sqrt(2 * n))
    fit = infer(Gauss(), data[0], summary=nanmean, n_sim=4000, **KNOWN_S)
    # To first order the influence of each value on a mean is its deviation over their number.
    expected = float(data[0, :10].std()) / math.sqrt(10)
    assert diagnostics.jackknife(fit).jackknife_stderr["m"] == pytest.approx(expected, rel=0.15)


def test_a_shortcut_gives_way_to_a_process_that_can_have_gaps():
    class Mean(Gauss):
        def summary(self, y):
            return nanmean(y)

        def shortcut(self):
            quick = Gauss()
            quick.summary = lambda y: y.mean(-1)
            return quick

    fit = batch_infer(Mean(), with_gaps(), **KNOWN_S)
    close(fit.stderr[:, 0], right_stderr(fit), rtol=PILOT)


def test_hooks_that_take_any_context_do_not_see_the_gaps():
    def summary(y, **context):
        assert not context
        return nanmean(y)

    assert batch_infer(Gauss(), with_gaps(), summary=summary, **KNOWN_S).converged.all()


def test_nan_that_the_model_itself_gives_is_an_outcome_and_no_gap():
    def survivors(theta, R):
        return R.where(theta[:, :, None] > R, math.nan)

    def share(y):
        return y.isfinite().double().mean(-1)

    data = torch.arange(100.0).masked_fill(torch.arange(100) >= 60, math.nan)
    fit = infer(survivors, data, bounds={"p": (0.05, 0.95)}, n_draw=100, summary=share)
    assert float(fit.estimate) == pytest.approx(0.6, abs=0.03)  # masking again would give 1


def test_gaps_that_the_summary_cannot_skip_are_an_error_or_in_a_batch_a_status():
    options = {"summary": lambda y: y.mean(-1), **KNOWN_S}
    with pytest.raises(ValueError, match=r"missing values.*nanmean"):
        infer(Gauss(), with_gaps()[0], **options)
    with pytest.warns(UserWarning, match="invalid_data"):
        fit = batch_infer(Gauss(), with_gaps(), **options)
    assert fit.status[:, 0].tolist() == [Status.INVALID_DATA, Status.CONVERGED, Status.INVALID_DATA]
    close(fit.estimate[1], batch_infer(Gauss(), samples(3), **options).estimate[1])


def test_pandas_na_is_a_missing_value():
    data = with_gaps()
    table = pd.DataFrame(data.numpy()).astype("Float64").mask(data.isnan().numpy(), pd.NA)
    fits = [batch_infer(Gauss(), each, summary=nanmean, **KNOWN_S) for each in (data, table)]
    assert fits[0].estimate.equal(fits[1].estimate)
    with pytest.raises(ValueError, match="column 'site'"):
        batch_infer(Gauss(), table.assign(site=["a", "b", "c"]))


def described(y):
    parts = [summaries.moments(y, 4), summaries.quantiles(y, [0, 0.1, 0.75])]
    return torch.cat([*parts, summaries.order_statistics(y, [1, N_OBS])], -1)


def test_our_summaries_skip_the_gaps_of_the_data_and_no_other_nan():
    data = with_gaps().flip(1)
    y = data[:, None].repeat(1, 2, 1)
    y[:, 1, -1] = math.nan
    found = Process(Gauss(), described, N_OBS).summarise(y, {GAPS: data.isnan()})
    for row, each in zip(data.numpy(), found, strict=True):
        x = row[~np.isnan(row)]
        moments = [x.mean(), x.std(), stats.skew(x), stats.kurtosis(x, fisher=False)]
        close(each[0], [*moments, *np.quantile(x, [0, 0.1, 0.75]), x.min(), x.max()])
        assert each[1].isnan().all()
    assert described(data)[0].isnan().all()


@pytest.mark.parametrize("form", [list, np.array, torch.tensor, pd.Series])
def test_a_list_of_unequal_lengths_is_padded_to_the_simulators(form):
    lengths = [10, 17, 4]
    data = [form(row[:n].tolist()) for row, n in zip(samples(3), lengths, strict=True)]
    fit = batch_infer(Gauss(), data, summary=lambda y: summaries.moments(y, 1), **KNOWN_S)
    stderr = 2 / torch.tensor(lengths).double().sqrt()
    close(fit.stderr[:, 0], stderr * math.sqrt(1 + 1 / fit.settings["n_sim"]), rtol=PILOT)
    means = torch.tensor([np.mean(np.asarray(each)) for each in data])
    assert ((fit.estimate[:, 0] - means).abs() < 4 * fit.simulation_stderr[:, 0]).all()


@pytest.mark.parametrize("compile_", [None, False])
def test_a_median_of_unequal_lengths_has_the_standard_error_of_each(compile_):
    groups = pd.Series({"long": samples(1)[0].numpy(), "short": samples(1)[0, :3].numpy()})
    fit = batch_infer(Gauss(), groups, summary=summaries.median, compile=compile_, **KNOWN_S)
    variance_of_three = 1 - math.sqrt(3) / math.pi  # of the median of three standard normals
    assert "short" in fit.to_frame().to_string()
    close(fit.stderr[1, 0], 2 * math.sqrt(variance_of_three * 1.02), rtol=PILOT)


def test_covariates_may_have_the_lengths_of_their_data_sets():
    def line(theta, R, x):
        return theta[:, :, None] * x[:, None] + 1e-3 * quantiles.normal(R)

    x = [[1.0, 2.0, 4.0], [3.0, 1.0]]
    options = {"bounds": {"b": (-5, 5)}, "n_draw": 3, "summary": nanmean}
    fit = batch_infer(line, [[2.0, 4.0, 8.0], [-3.0, -1.0]], context={"x": x}, **options)
    close(fit.estimate[:, 0], [2.0, -1.0], rtol=1e-3)
    with pytest.raises(ValueError, match="as long as its data set"):
        batch_infer(line, [[2.0, 4.0], [-3.0, -1.0, 0.0]], context={"x": x}, **options)


def test_lists_that_padding_cannot_mend_are_refused():
    with pytest.raises(ValueError, match="one axis only"):
        batch_infer(Gauss(), [np.ones((2, 3)), np.ones((3, 2))])
    with pytest.raises(ValueError, match=rf"shape \({N_OBS},\), but those given"):
        batch_infer(Gauss(), [np.ones(N_OBS + 1), np.ones(3)])
