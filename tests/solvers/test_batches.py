"""What every solver owes a batch: independent rows, budgets, traces and a GPU's economy."""

import math
import time
from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchflimo._solvers import Status, find_method, succeeded

BATCHED = ["gauss-newton", "secant", "newton", "l-bfgs", "nelder-mead", "brent"]
METHODS = [*BATCHED, "torchmin:bfgs"]


def curved(x, data):
    """Residuals without a root, whose minimum moves with the data (B,)."""
    mean = x.mean(-1, keepdim=True)
    return torch.cat([x + 0.2 * x**3 - data[:, None], x[:, :1] * mean - 1], 1)


def starts(method, n_rows):
    p = 1 if method == "brent" else 2
    return torch.linspace(0.3, 1.9, n_rows * p, dtype=torch.float64, device="cpu").view(n_rows, p)


def assert_same_rows(solution, rows, other):
    assert solution.status[rows].tolist() == other.status.tolist()
    assert solution.n_iter[rows].tolist() == other.n_iter.tolist()
    torch.testing.assert_close(solution.x[rows], other.x, rtol=1e-9, atol=1e-9)


class Watch(TorchDispatchMode):
    """Counts operations by name, and notes the types of their results."""

    def __init__(self):
        super().__init__()
        self.counts, self.dtypes = Counter(), set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.counts[function.overloadpacket.__name__] += 1
        self.dtypes |= {t.dtype for t in tree_leaves(result) if torch.is_tensor(t) and t.ndim}
        return result

    @property
    def host_reads(self):
        waiting = ["_local_scalar_dense", "nonzero", "masked_select", "equal", "is_nonzero"]
        return sum(self.counts[n] for n in [*waiting, "_linalg_check_errors", "_linalg_eigh"])


@pytest.mark.parametrize("method", METHODS)
def test_a_row_in_a_batch_equals_that_row_alone(solve, method):
    x, data = starts(method, 3), [0.5, 9.0, 2.0]
    batch = solve(method, curved, x, 0.0, 2.0, data=data)
    assert batch.status.tolist() == [Status.CONVERGED, Status.AT_BOUND, Status.CONVERGED]
    for row in range(3):
        assert_same_rows(batch, [row], solve(method, curved, x[row], 0.0, 2.0, data=[data[row]]))


@pytest.mark.parametrize("method", METHODS)
def test_losses_of_very_different_heights_share_a_batch(solve, method):
    def residual(x, data):
        return data[:, 1:].sqrt() * (x - data[:, :1])

    data = [[-1, 1e-6], [0.5, 1], [3, 1e6]]
    solution = solve(method, residual, [[1.0]] * 3, 0.0, 2.0, data=data)
    assert solution.x[:, 0].tolist() == [0, pytest.approx(0.5, abs=1e-7), 2]
    assert solution.status.tolist() == [Status.AT_BOUND, Status.CONVERGED, Status.AT_BOUND]
    for row in range(3):
        assert_same_rows(solution, [row], solve(method, residual, [1.0], 0, 2, data=[data[row]]))


@pytest.mark.parametrize("poison", [math.nan, math.inf])
@pytest.mark.parametrize("method", METHODS)
def test_a_row_that_is_not_finite_harms_no_other(solve, method, poison):
    x = starts(method, 3)
    solution = solve(method, curved, x, 0.0, 2.0, data=[0.5, poison, 2.0])
    assert solution.status[1] == Status.NON_FINITE
    assert solution.x[1].isnan().all()
    assert solution.loss[1].isnan()
    assert_same_rows(solution, [0, 2], solve(method, curved, x[[0, 2]], 0, 2, data=[0.5, 2.0]))


@pytest.mark.parametrize("method", METHODS)
def test_budgets_return_the_best_point_so_far(solve, method):
    x, data = starts(method, 2), [2.0, 0.5]
    first = curved(x, x.new_tensor(data)).square().sum(-1)
    short = solve(method, curved, x, data=data, max_iter=2)
    assert short.status.tolist() == [Status.MAX_ITER] * 2
    assert short.n_iter.tolist() == [2, 2]
    assert (short.loss.cpu() <= first).all()
    late = solve(method, curved, x, data=data, deadline=time.time() - 1)
    assert late.status.tolist() == [Status.TIME_LIMIT] * 2
    assert late.n_iter.tolist() == [0, 0]
    assert late.x.isfinite().all()


@pytest.mark.parametrize("method", METHODS)
def test_a_trace_holds_each_point_with_its_loss_until_the_row_ends(solve, method):
    x, data = starts(method, 2), [0.5, 9.0]
    solution = solve(method, curved, x, 0.0, 2.0, data=data, trace=True)
    assert solution.trace.shape == (2, solution.n_iter.max() + 1, x.shape[1] + 1)
    for row, (trace, last) in enumerate(zip(solution.trace, solution.n_iter, strict=True)):
        points, losses = trace[: last + 1, :-1], trace[: last + 1, -1]
        expected = curved(points, losses.new_full(losses.shape, data[row])).square().sum(-1)
        torch.testing.assert_close(losses, expected)
        assert points[-1].tolist() == solution.x[row].tolist()
        assert trace[last + 1 :].isnan().all()
    assert solve(method, curved, x, max_iter=1).trace.shape == (2, 0, x.shape[1] + 1)


@pytest.mark.parametrize("method", BATCHED)
def test_an_iteration_reads_the_host_once_and_costs_the_same_in_any_batch(solve, method):
    def watch(n_rows, max_iter):
        x, data = starts(method, 1).repeat(n_rows, 1), torch.full((n_rows,), 2.0)
        with Watch() as watched:
            solution = solve(method, curved, x, 0.0, 2.0, data=data, max_iter=max_iter)
        assert solution.n_iter.tolist() == [max_iter] * n_rows
        return watched

    assert watch(5, 3).host_reads - watch(5, 1).host_reads == 2
    assert watch(5, 3).counts == watch(300, 3).counts


@pytest.mark.parametrize("method", BATCHED)
def test_tensors_keep_the_device_and_precision_of_the_start(solve, method):
    x = starts(method, 2).float()
    with torch.device("meta"):
        solution = solve(method, curved, x, 0.0, 2.0, data=[0.5, 9.0], dtype=torch.float32)
    assert succeeded(solution.status).all()
    with Watch() as watched:
        solve(method, curved, x, 0.0, 2.0, data=[0.5, 9.0], dtype=torch.float32, max_iter=3)
    assert torch.float64 not in watched.dtypes


@pytest.mark.parametrize("method", METHODS)
def test_a_problem_without_variables_is_only_evaluated(solve, method):
    solution = solve(method, lambda x, data: data[:, None], [[], []], data=[2.0, 3.0])
    assert solution.loss.tolist() == [4, 9]
    assert solution.status.tolist() == [Status.CONVERGED] * 2


@pytest.mark.parametrize(("name", "hint"), [("bfgs", "'l-bfgs'"), ("torchmin:x", "'torchmin:cg'")])
def test_an_unknown_method_is_refused_with_the_known_ones(name, hint):
    with pytest.raises(ValueError, match=f"no method '{name}'.*{hint}"):
        find_method(name)
