"""A study's answer depends on its seed, and not on how or where it runs."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from experiments.population.models import GROUPS, Groups

import torchflimo
from torchflimo import infer_population


def assert_same(first, second, tolerance=1e-6):
    assert ((first.estimate - second.estimate).abs() < tolerance * first.stderr).all()
    assert torch.allclose(first.each.interval(), second.each.interval(), atol=tolerance)


@pytest.mark.parametrize("options", [{"chunk_size": 17}, {"compile": False}], ids=str)
def test_chunks_and_kernels_change_nothing(groups, fitted, options):
    assert_same(fitted, GROUPS.fit(groups, **options))


def test_an_executor_does_the_passes(groups, fitted):
    class Counting(ThreadPoolExecutor):
        count = 0

        def submit(self, *arguments):
            self.count += 1
            return super().submit(*arguments)

    with Counting(2) as executor:
        assert_same(fitted, GROUPS.fit(groups, executor=executor))
    assert executor.count > 10  # the separate fits take two


def test_single_precision(groups, fitted):
    fit = GROUPS.fit(groups, dtype=torch.float32)
    assert fit.estimate.dtype == fit.each.estimate.dtype == torch.float32
    assert ((fit.estimate - fitted.estimate).abs() < fitted.stderr / 4).all()


def test_another_seed_moves_the_answer_by_a_part_of_its_error(groups, fitted, capsys):
    fit = GROUPS.fit(groups, seed=1, progress=True)
    apart = (fit.estimate - fitted.estimate).abs() / fitted.stderr
    assert 0 < apart.min() <= apart.max() < 3 * (2 / 12) ** 0.5
    assert "Shrinking" in capsys.readouterr().err


def test_a_kernel_that_differs_from_the_simulator_gives_way_to_it(groups, fitted):
    class TracedWrongly(Groups):
        def forward(self, theta, R):
            return super().forward(theta, R) + 3.0 * (R.shape[:2] == (1, 1))

    with pytest.warns(UserWarning, match="cannot run as a kernel"):
        fit = infer_population(TracedWrongly(), groups.data, shared=["sigma"])
    assert fit.settings["backend"] == "eager"
    assert_same(fitted, fit, 0.1)


def test_a_plain_function_with_context_gives_its_simulator_s_answer(groups, fitted):
    @torchflimo.model(bounds=Groups.bounds)
    def values(mean, sigma, shift, rng):
        return rng.normal(mean + shift, sigma, 4)

    shift = np.linspace(-3, 3, 40)
    data = groups.data + shift[:, None]
    fit = infer_population(values, data, shared=["sigma"], context={"shift": shift})
    assert ((fit.estimate - fitted.estimate).abs() < 3 * (2 / 12) ** 0.5 * fitted.stderr).all()
