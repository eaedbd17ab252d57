"""Saddles, plateaus, kinks, holes and wide boxes, with answers known in closed form."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import linprog, lsq_linear

from torchflimo._solvers import Status, succeeded

INF = math.inf
GENERAL = ["newton", "l-bfgs", "nelder-mead", "brent"]
ALL = ["gauss-newton", "secant", *GENERAL, "torchmin:bfgs"]


def with_floor(residual):
    """The residual (B, m) and a constant, so that the least loss is one."""
    return torch.cat([residual, torch.ones_like(residual[:, :1])], 1)


@pytest.mark.parametrize("method", ALL)
def test_a_constant_loss_is_flat(solve, method):
    solution = solve(method, lambda x, _: with_floor(0 * x), [0.5], -3.0, INF)
    assert solution.status.item() == Status.FLAT
    assert solution.x.item() == 0.5


@pytest.mark.parametrize("method", ["newton", "l-bfgs", "torchmin:bfgs"])
def test_a_stair_is_flat_to_a_gradient(solve, method):
    solution = solve(method, lambda x, _: with_floor(x.floor() - 7), [0.5], -100, 100)
    assert solution.status.item() == Status.FLAT


@pytest.mark.parametrize("method", [*GENERAL, "torchmin:bfgs"])
def test_the_far_tail_of_a_well_is_no_minimum(solve, method):
    solution = solve(method, lambda x, _: 2 - (-(x[:, 0] ** 2)).exp(), [[10.0], [1.0]])
    far, near = solution.loss.tolist()
    assert far == pytest.approx(1) or not succeeded(solution.status[0])
    assert near == pytest.approx(1)
    assert succeeded(solution.status[1])


@pytest.mark.parametrize("floor", [with_floor, lambda residual: residual], ids=["floor", "root"])
@pytest.mark.parametrize("at", [0.0, 0.3])
@pytest.mark.parametrize("method", ALL)
def test_a_start_at_the_minimum_is_converged(solve, method, at, floor):
    solution = solve(method, lambda x, _: floor(x - at), [at])
    assert solution.status.item() == Status.CONVERGED
    assert solution.x.item() == pytest.approx(at, abs=1e-7)


@pytest.mark.parametrize("method", ["gauss-newton", *GENERAL])
def test_minima_of_any_size_are_found_from_zero(solve, method):
    sizes = [3e-6, -1.0, 3e6]
    solution = solve(method, lambda x, a: with_floor(x / a[:, None] - 1), [[0.0]] * 3, data=sizes)
    assert solution.x[:, 0].tolist() == pytest.approx(sizes, rel=1e-4)
    assert solution.status.tolist() == [Status.CONVERGED] * 3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", ["newton", "l-bfgs", "nelder-mead"])
def test_a_start_very_near_zero_is_not_taken_for_the_scale(solve, method, dtype):
    solution = solve(method, lambda x, _: with_floor(x - 1), [1e-12, 0.5], dtype=dtype)
    assert solution.x[0].tolist() == pytest.approx([1, 1], abs=0.02)


@pytest.mark.parametrize("method", ["gauss-newton", *GENERAL, "torchmin:bfgs"])
def test_a_loss_undefined_on_its_bound_is_followed_there(solve, method):
    solution = solve(method, lambda x, _: x + 1 + 0 * x.log(), [1.0], 0.0, 2.0)
    assert solution.status.item() == Status.AT_BOUND
    assert 0 < solution.x.item() < 1e-8


@pytest.mark.parametrize("method", [*GENERAL, "torchmin:bfgs"])
def test_a_box_of_many_decades_with_a_pole_on_its_bound(solve, method):
    x, logs = [[1.0], [0.0], [1e5]], [-9.0, -1.0, 3.0]
    solution = solve(method, lambda x, a: x.log() - a[:, None], x, 0.0, 1e6, data=logs)
    assert solution.x[:, 0].log().tolist() == pytest.approx(logs, abs=1e-6)
    assert solution.status.tolist() == [Status.CONVERGED] * 3


@pytest.mark.parametrize("method", [*GENERAL, "torchmin:bfgs"])
def test_steps_into_a_nan_region_are_taken_back(solve, method):
    solution = solve(method, lambda x, _: (x - x.log())[:, 0], [30.0])
    assert solution.x.item() == pytest.approx(1, abs=1e-4)
    assert solution.status.item() == Status.CONVERGED


@pytest.mark.parametrize("method", ["newton", "l-bfgs"])
def test_saddles_and_maxima_are_left(solve, method):
    def wells(x, _):
        return x[:, 0] ** 2 + (x[:, 1] ** 2 - 1) ** 2

    solution = solve(method, wells, [[0.0, 0.0], [1.0, 1e-3]] + [[1.0, 0.0]] * (method == "newton"))
    assert solution.loss.max() < 1e-15
    assert solve(method, lambda x, _: x.prod(-1), [0.0, 0.0], -1, 1).loss.item() == -1
    assert solve(method, lambda x, _: x.cos().sum(-1), [0.0, 0.0]).loss.item() == pytest.approx(-2)


@pytest.mark.parametrize(("method", "p"), [("newton", 12), ("l-bfgs", 12), ("nelder-mead", 3)])
def test_random_quadratics_find_their_active_bounds(solve, method, p):
    systems = np.random.default_rng(0).normal(size=(30, p + 2, p + 1))

    def residual(x, system):
        return (system[..., :-1] * x[:, None]).sum(-1) - system[..., -1]

    solution = solve(method, residual, np.zeros((30, p)), -0.3, 0.3, data=systems)
    expected = [lsq_linear(s[:, :-1], s[:, -1], (-0.3, 0.3), "bvls") for s in systems]
    assert solution.loss.tolist() == pytest.approx([2 * e.cost for e in expected], rel=1e-8)
    active = np.array([e.active_mask != 0 for e in expected])
    assert (solution.x.abs() == 0.3).tolist() == active.tolist()
    assert succeeded(solution.status).all()


def test_lbfgs_solves_ten_thousand_variables_of_different_sizes(solve, device):
    size = torch.logspace(-3, 3, 10_000, dtype=torch.float64, device=device)
    target = size * torch.arange(10_000, device=device).cos()
    solution = solve("l-bfgs", lambda x, _: (x - target) / size, 2 * size, 0.0, INF)
    torch.testing.assert_close(solution.x[0] / size, target.clamp(min=0) / size, rtol=0, atol=1e-4)
    assert solution.n_iter.item() < 30


def test_nelder_mead_does_not_collapse_on_a_bound_beside_the_minimum(solve):
    targets = [[1e-3, 0.5], [1e-2, 1e-4], [1.999, 1e-3]]
    solution = solve("nelder-mead", lambda x, a: x - a, [[1.0, 1.0]] * 3, 0, 2, data=targets)
    assert solution.x.cpu().numpy() == pytest.approx(np.array(targets), abs=1e-8)
    assert solution.status.tolist() == [Status.CONVERGED] * 3


def test_nelder_mead_matches_linear_programming_on_absolute_distances(solve):
    rng, (n_rows, m, p) = np.random.default_rng(0), (4, 9, 4)
    matrices = rng.normal(size=(n_rows, m, p))
    targets = matrices @ [3, 1, 2, 0.5] + 0.1 * rng.normal(size=(n_rows, m))
    near = [np.linalg.lstsq(a, b, rcond=None)[0] for a, b in zip(matrices, targets, strict=True)]

    def distance(x, system):
        return ((system[..., :-1] * x[:, None]).sum(-1) - system[..., -1]).abs().sum(-1)

    def least(a, b):
        equalities = np.hstack([a, np.eye(m), -np.eye(m)])
        return linprog([0] * p + [1] * 2 * m, A_eq=equalities, b_eq=b).fun

    data = np.concatenate([matrices, targets[..., None]], -1)
    solution = solve("nelder-mead", distance, np.array(near), 0.0, 10.0, data=data)
    assert solution.loss.tolist() == pytest.approx(list(map(least, matrices, targets)), rel=1e-6)
    assert solution.status.tolist() == [Status.CONVERGED] * n_rows


@pytest.mark.parametrize(("method", "p"), [("nelder-mead", 1), ("nelder-mead", 3), ("brent", 1)])
def test_stairs_are_descended_to_the_lowest(solve, method, p):
    rng = np.random.default_rng(0)
    lowest, x = rng.integers(-20, 20, (20, p)), rng.uniform(-5, 5, (20, p))
    solution = solve(method, lambda x, a: with_floor(x.floor() - a), x, -50, 50, data=lowest)
    assert solution.x.floor().tolist() == lowest.tolist()
    assert solution.status.tolist() == [Status.CONVERGED] * 20


def test_brent_returns_the_middle_of_the_lowest_stair(solve):
    solution = solve("brent", lambda x, _: with_floor(x.floor() - 7), [0.5])
    assert solution.x.item() == pytest.approx(7.5, abs=0.01)


def test_brent_passes_over_local_minima_and_a_nan_start(solve):
    def wells(x, _):
        return (0.05 * (x - 8) ** 2 - (2 * (x - 8)).cos() + 0 * (x - 0.5).sqrt())[:, 0]

    solution = solve("brent", wells, [[1.7], [5.0], [0.0]], 0.0, 10.0)
    assert solution.x[:, 0].tolist() == pytest.approx([8] * 3, abs=1e-4)


def test_brent_reports_a_plateau_without_end_as_flat(solve):
    solution = solve("brent", lambda x, _: with_floor((3 - x).clamp(min=0)), [0.0])
    assert solution.status.item() == Status.FLAT


@pytest.mark.parametrize("method", ["gauss-newton", "newton", "l-bfgs"])
def test_a_bound_where_the_model_degenerates_is_no_trap(solve, method):
    def quartile_ratios(x, _):
        """Near a scale of zero, the ratios are differences of nearly equal numbers."""
        location, scale, skew, tail = x[..., None].unbind(1)
        z = x.new_tensor([-1.2, -0.7, 0.0, 0.7, 1.2])
        q = location + scale * (1 + 0.8 * (skew * z / 2).tanh()) * (1 + z * z) ** tail * z
        spread = q[:, 3] - q[:, 1]
        shape = [(q[:, 4] - q[:, 0]) / spread, (q[:, 3] + q[:, 1] - 2 * q[:, 2]) / spread]
        return torch.stack([q[:, 2], spread, *shape], -1) / x.new_tensor([3, 1.7, 2.2, 0.48]) - 1

    x = np.random.default_rng(0).uniform(0, 10, (100, 4))
    solution = solve(method, quartile_ratios, x, 0.0, 10.0)
    assert solution.loss.max() < 1e-15
