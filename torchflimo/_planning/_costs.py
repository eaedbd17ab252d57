"""Whether Gauss-Newton or L-BFGS is the cheaper way down a sum of squares."""

from .._landscape import DataKernel, DryRun, Simulations

# On coupled parameters, such as a regression's, L-BFGS takes this many times the iterations.
_MORE_ITERATIONS = 30
# In simulations: the loss with its gradient, and a column of the Jacobian, exact or by differences.
_GRADIENT, _EXACT_COLUMN, _DIFFERENCED_COLUMN = 4, 0.5, 1
_STEP_A_PARAMETER = 300  # additions in a step of L-BFGS
_EAGER_NUMBER = 10  # additions that PyTorch could do in the time that it takes to make a number


def jacobian_pays(simulations: Simulations, dry_run: DryRun, n_sim: int, q: int) -> bool:
    """For q free parameters. Both costs are those of an iteration, in additions."""
    if isinstance(simulations, DataKernel) and simulations.has_jacobian:
        landscape, column = n_sim * simulations.kernel.cost, _EXACT_COLUMN
    else:
        landscape, column = n_sim * _EAGER_NUMBER * dry_run.total, _DIFFERENCED_COLUMN
    by_jacobian = q * column * landscape + q * q * (dry_run.n_summaries + q)
    by_gradient = _GRADIENT * landscape + _STEP_A_PARAMETER * q
    return by_jacobian <= _MORE_ITERATIONS * by_gradient
