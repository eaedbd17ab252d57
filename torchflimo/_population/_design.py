"""From the k unknowns of a study, eta, to the law of each data set's parameters.

A law is the means of the q free parameters on their scales, and then the variances of the r that
are not shared. eta is each parameter's intercept and slopes, and then those variances. Covariates
are standardised inside, so an intercept is the centre of the whole population.
Everything here is in float64 on the CPU.
"""

import math

import torch
from torch import Tensor

from ._arguments import Structure
from ._scales import Scales

_LEAST_SPARE_DATASETS = 3  # beyond a mean's coefficients; with fewer, a spread is a guess
_COLLINEAR = 1e-7  # of a standardised covariate, left after those before it
_ROWS_AT_ONCE = 2**12


class Design:
    def __init__(self, structure: Structure, rows: Tensor) -> None:
        """For the data sets at these positions (D,)."""
        self.parameters = list(structure.bounds)
        self.kinds = tuple(structure.scales.values())
        self.pooled = [j for j, name in enumerate(self.parameters) if name not in structure.shared]
        self.q, self.r = len(self.parameters), len(self.pooled)
        box = torch.tensor(list(structure.bounds.values()), dtype=torch.float64, device="cpu")
        self.scales = Scales(self.kinds, box)
        self.lower, self.upper = self.scales.forward(box.T)  # (q,) of u

        self.names: list[str] = []
        owners: list[int] = []
        columns, intercepts, blocks = [], [], []
        for j, name in enumerate(self.parameters):
            table = {key: each[rows] for key, each in structure.covariates.get(name, {}).items()}
            _check_enough(name, len(rows), len(table), pooled=j in self.pooled)
            standardised, to_given = _standardise(name, table, box.new_ones(len(rows)))
            intercepts.append(len(owners))
            self.names += [name, *(f"{name}:{key}" for key in table)]
            owners += [j] * (1 + len(table))
            columns.append(standardised)
            blocks.append(to_given)
        self.n = len(owners)  # coefficients
        self.names += [f"sd({self.parameters[j]})" for j in self.pooled]
        self.intercepts = intercepts
        # (k,) the entry of the law that each unknown moves, and (D, k) by how much.
        self.owner = torch.tensor([*owners, *range(self.q, self.q + self.r)], device="cpu")
        self.X = torch.cat([*columns, box.new_ones(len(rows), self.r)], 1)
        # (k, k) from eta to the coefficients of the covariates as the user gave them.
        self.to_given = torch.block_diag(*blocks, torch.eye(self.r).to(box))
        self.spreading = torch.eye(self.q + self.r).to(box)[self.owner]  # (k, q + r)

    def __len__(self) -> int:
        return len(self.X)

    def law(self, eta: Tensor) -> Tensor:
        """(k,) -> (D, q + r)."""
        return self.X @ (eta[:, None] * self.spreading)

    def split(self, law: Tensor) -> tuple[Tensor, Tensor]:
        """(..., q + r) -> the means and the variances, each (..., q)."""
        variance = torch.zeros_like(law[..., : self.q])
        variance[..., self.pooled] = law[..., self.q :]
        return law[..., : self.q], variance

    def lift(self, scores: Tensor) -> Tensor:
        """Scores of each data set's law (..., D, q + r) -> its scores of eta (..., D, k)."""
        return scores[..., self.owner] * self.X

    def lift_each(self, matrices: Tensor, X: Tensor) -> Tensor:
        """Slopes of such scores (B, q + r, q + r), at rows X (B, k) -> (B, k, k)."""
        return matrices[:, self.owner][:, :, self.owner] * X[:, :, None] * X[:, None]

    def lift_sum(self, matrices: Tensor) -> Tensor:
        """(D, q + r, q + r) -> (k, k), summed over the data sets."""
        parts = zip(matrices.split(_ROWS_AT_ONCE), self.X.split(_ROWS_AT_ONCE), strict=True)
        return torch.stack([self.lift_each(*part).sum(0) for part in parts]).sum(0)

    def box(self) -> tuple[Tensor, Tensor]:
        """The ends (k,) of eta: centres keep their bounds, and variances are not negative."""
        lower, upper = (self.X.new_full(self.owner.shape, end) for end in (-math.inf, math.inf))
        lower[self.intercepts], upper[self.intercepts] = self.lower, self.upper
        lower[self.n :] = 0.0
        return lower, upper

    def leverage(self) -> Tensor:
        """(D,) summing to 1: each data set's share in determining the coefficients."""
        shares = [
            torch.linalg.qr(self.X[:, self.owner == j]).Q.square().sum(1) for j in range(self.q)
        ]
        most = torch.stack(shares).amax(0)
        return most / most.sum()


def _check_enough(name: str, n_datasets: int, n_covariates: int, *, pooled: bool) -> None:
    needed = max(2, 1 + n_covariates + _LEAST_SPARE_DATASETS * pooled)
    if n_datasets < needed:
        wanted = f"the spread of {name}" if pooled else f"a shared {name}"
        wanted += f" and the effects of {n_covariates} covariates" * bool(n_covariates)
        raise ValueError(
            f"Too few data sets: {wanted} cannot be estimated from fewer than {needed}, and "
            f"{n_datasets} can be used. Add some, or fit them one by one with batch_infer."
        )


def _standardise(parameter: str, table: dict[str, Tensor], ones: Tensor) -> tuple[Tensor, Tensor]:
    """Columns (D, 1 + c) with the intercept first, and the map back for their coefficients."""
    given = torch.stack([ones, *table.values()], 1)
    centre, size = given.mean(0), given.std(0, correction=0)
    centre[0], size[0] = 0.0, 1.0
    constant = size <= _COLLINEAR**2 * centre.abs()
    columns = ((given - centre) / size).where(~constant, 0.0)
    left = torch.linalg.qr(columns, mode="r").R.diagonal().abs() / math.sqrt(len(ones))
    if len(lost := (left < _COLLINEAR).nonzero()[:, 0]):
        at, names = int(lost[0]) - 1, list(table)
        cause = "is constant" if constant[at + 1] else f"follows from {', '.join(names[:at])}"
        raise ValueError(
            f"The covariates of {parameter} are collinear: {names[at]} {cause}, so its effect "
            f"cannot be told apart. Drop it; {parameter} itself is the intercept."
        )
    to_given = torch.diag(1 / size)
    to_given[0] -= centre / size
    return columns, to_given
