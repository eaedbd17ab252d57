"""JAX with optimistix: jit of vmap over chunks, and a share of the data sets for each core.

optimistix's least-squares solvers take no bounds, and from random starts many rows run away. Its
Newton root finder projects on a box, solves them all, and is the fastest on the octiles.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from benchmarks.measuring import n_cores
from benchmarks.tasks import coupled as chain
from benchmarks.tasks import octiles as gk
from benchmarks.tasks import pooling as pooled
from benchmarks.tasks import wright_fisher as wf
from jax import Array
from scipy.special import ndtri

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", n_cores())


def octiles(
    problem: gk.Problem, device: str, chunk: int, damped: bool = False
) -> Callable[[], np.ndarray]:
    fit = _fit_octiles_damped if damped else _fit_octiles
    return _spread(fit, problem.prepared(), (), device, chunk)


def wright_fisher(problem: wf.Problem, device: str, chunk: int) -> Callable[[], np.ndarray]:
    scores = ndtri(problem.uniforms).T
    drift = scores[: wf.N_GENERATIONS].reshape(wf.N_SAMPLES, wf.INTERVAL, wf.N_SIM)
    shared = (drift, scores[wf.N_GENERATIONS :])
    return _spread(_fit_locus, (problem.frequencies,), shared, device, chunk)


def coupled(problem: chain.Problem, device: str, chunk: int) -> Callable[[], np.ndarray]:
    return _spread(_fit_chain, (ndtri(problem.uniforms), problem.data), (), device, chunk)


def pooling(problem: pooled.Problem, device: str, chunk: int) -> Callable[[], np.ndarray]:
    return _spread(_fit_pooled, (ndtri(problem.uniforms), problem.data), (), device, chunk)


def _spread(
    fit: Callable, rows: Sequence[np.ndarray], shared: Any, device: str, chunk: int
) -> Callable[[], np.ndarray]:
    """Calls return before their work is done, so the devices work side by side."""
    places = jax.devices(device.partition(":")[0])[: len(rows[0]) if device == "cpu" else 1]
    parts = zip(*(np.array_split(array, len(places)) for array in rows), strict=True)
    inputs = [jax.device_put((part, shared), at) for part, at in zip(parts, places, strict=True)]
    solve = _batched(fit, chunk)
    return lambda: np.concatenate([solve(*each) for each in inputs])


@cache
def _batched(fit: Callable, chunk: int) -> Callable:
    def solve(rows: Sequence[Array], shared: Any) -> Array:
        size = chunk if chunk > 1 else None
        return jax.lax.map(lambda row: fit(*row, *shared), rows, batch_size=size)

    return jax.jit(solve)


def _fit_octiles(start: Array, *inputs: Array) -> Array:
    solver = optimistix.Newton(1e-3, 1e-3, linear_solver=lineax.LU())
    box = {"lower": jnp.full(4, gk.SAFE_LOWER), "upper": jnp.full(4, gk.UPPER)}
    return optimistix.root_find(
        _octile_residual, solver, start, inputs, box, max_steps=20, throw=False
    ).value


def _fit_octiles_damped(start: Array, *inputs: Array) -> Array:
    solver = optimistix.LevenbergMarquardt(1e-3, 1e-3)
    return optimistix.least_squares(
        _octile_residual, solver, start, inputs, max_steps=100, throw=False
    ).value


def _octile_residual(theta: Array, inputs: Sequence[Array]) -> Array:
    a, b, g, k = theta
    observed, z, log_tail = inputs
    y = a + b * (0.2 + 1.6 * jax.nn.sigmoid(g * z)) * jnp.exp(k * log_tail) * z
    e1, e2, e3, e4, e5, e6, e7 = y.T
    spread = e6 - e2
    measures = (e4, spread, (e6 + e2 - 2 * e4) / spread, (e7 - e5 + e3 - e1) / spread)
    return jnp.stack([measure.mean() for measure in measures]) / observed - 1


def _fit_chain(*inputs: Array) -> Array:
    solver = optimistix.LBFGS(7e-5, 7e-5, history_length=3)  # a longer one is slower here
    start = jnp.zeros(chain.N_PARAMETERS)
    return optimistix.minimise(_chain_loss, solver, start, inputs, throw=False).value


def _chain_loss(theta: Array, inputs: Sequence[Array]) -> Array:
    scores, data = inputs
    return jnp.square(chain.values(theta[None], scores, jnp).mean(0) - data).sum()


def _fit_pooled(scores: Array, data: Array) -> Array:
    inputs, solver = (scores, pooled.summarise(data, jnp)), optimistix.Newton(1e-2, 1e-2)
    return optimistix.root_find(
        _pooled_residual, solver, jnp.array(pooled.START), inputs, max_steps=20, throw=False
    ).value


def _pooled_residual(theta: Array, inputs: Sequence[Array]) -> Array:
    scores, observed = inputs
    return pooled.summarise(theta[0] + theta[1] * scores, jnp).mean(0) - observed


def _fit_locus(*inputs: Array) -> Array:
    solver = optimistix.GaussNewton(2e-3, 2e-3)
    return optimistix.least_squares(
        _locus_residual, solver, jnp.zeros(1), inputs, max_steps=20, throw=False
    ).value.clip(wf.LOWER, wf.UPPER)


@jax.custom_jvp
def _locus_residual(s: Array, inputs: Sequence[Array]) -> Array:
    observed, drift, sampling = inputs

    def generation(x: Array, score: Array) -> tuple[Array, None]:
        return _resample(x * (1 + 0.5 * s * (1 + x)) / (1 + s * x), score, wf.NE), None

    def interval(x: Array, scores: tuple[Array, Array]) -> tuple[Array, Array]:
        x, _ = jax.lax.scan(generation, x, scores[0])
        return x, _resample(x, scores[1], wf.SAMPLE_SIZE).mean()

    _, means = jax.lax.scan(interval, jnp.full(wf.N_SIM, observed[0]), (drift, sampling))
    return means - observed[1:]


@_locus_residual.defjvp
def _forward_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The slope in s, in one pass. Left alone, optimistix would store every generation first."""
    s, inputs = primals
    value, slope = jax.jvp(lambda s: _locus_residual.fun(s, inputs), (s,), (jnp.ones(1),))
    return value, slope * tangents[0]


def _resample(x: Array, score: Array, size: int) -> Array:
    variance = jnp.maximum(x * (1 - x) * (1 / size), wf.LEAST_VARIANCE)
    return (x + jnp.sqrt(variance) * score).clip(0, 1)
