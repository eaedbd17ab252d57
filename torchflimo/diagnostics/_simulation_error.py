"""How much of a standard error comes from having few simulations.

The variance is that of the data plus that of the simulations, and the second falls as 1 / n_sim.
"""

import math

import pandas
import torch

from .._results import Fit, free_columns, free_names, require_fit
from ._around import with_uncertainty
from ._frames import frame


def simulation_error(fit: Fit, *, tolerance: float = 0.01) -> pandas.DataFrame:
    """Split each standard error, and advise on `n_sim`. A saved fit serves too.

    Columns:
        stderr: the whole standard error.
        simulation_stderr: how much the estimate would vary with the seed.
        widening: the share by which simulation error lengthens an interval.
        n_sim, advised_n_sim: the number used, and the least that keeps `widening` within tolerance.
    """
    require_fit(fit)
    if not 0 < tolerance < math.inf:
        raise ValueError(f"tolerance must be a share above 0, such as 0.01, not {tolerance!r}.")
    whole, free = with_uncertainty(fit), free_columns(fit)
    assert whole.simulation_stderr is not None
    stderr, simulation = whole.stderr[:, free], whole.simulation_stderr[:, free]
    ratio = simulation.square() / (stderr.square() - simulation.square())
    n_sim, scheme = fit.settings["n_sim"], fit.settings["scheme"]
    step = 2 if scheme == "antithetic" else 1
    # With fewer simulations, stratified draws and rough landscapes lose more than 1 / n_sim says.
    least = step if scheme in ("independent", "antithetic") and fit.method != "secant" else n_sim
    needed = n_sim * ratio / ((1 + tolerance) ** 2 - 1)
    advised = (step * (needed / step).ceil()).clamp(min=least)
    columns = {
        "stderr": stderr,
        "simulation_stderr": simulation,
        "widening": (1 + ratio).sqrt() - 1,
        "n_sim": torch.full_like(stderr, n_sim),
        "advised_n_sim": advised.where(advised < 2**53, math.nan),
    }
    return frame(fit, "parameter", free_names(fit), columns, n_sim="int64", advised_n_sim="Int64")
