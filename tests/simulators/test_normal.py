import pytest
import torch
from scipy import stats
from torchflimo.simulators import Normal
from toys import close

import torchflimo


@pytest.mark.parametrize("distance", ["optimal", "euclidean"])
def test_the_estimate_is_the_closed_form_of_the_paper(distance, device):
    data = torchflimo.simulate(Normal(40), [[3, 2], [-1e3, 0.01], [0, 500]], device=device)
    R = torchflimo.draw_uniforms(1, 1, 40)
    fit = torchflimo.batch_infer(Normal(40), data, R=R, distance=distance, refine=False)
    scores = stats.norm.ppf(R)
    sigma = data.std(1, correction=0) / scores.std()
    close(fit.estimate, torch.stack([data.mean(1) - sigma * scores.mean(), sigma], 1))


def test_standard_errors_are_the_likelihoods():
    fit = torchflimo.infer(Normal(100), torchflimo.simulate(Normal(100), [3, 2])[0])
    exact = fit.estimate[1] * torch.tensor([1 / 100, 1 / 198]).sqrt() * 1.02**0.5
    close(fit.stderr, exact, rtol=4 / 2000**0.5)
