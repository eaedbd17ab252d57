"""A prior, as a product of factors that each cover some of the parameters."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ._laws import FunctionLaw, Law, is_function, read_law

Bounds = dict[str, tuple[float, float]]
Factors = list[tuple[Law, list[int]]]  # each with the columns of theta that it covers


class Prior:
    """Free parameters that it does not name are flat within their bounds."""

    def __init__(self, prior: Any, bounds: Bounds, dtype: torch.dtype = torch.float64) -> None:
        self.names = names = list(bounds)
        free = [index for index, (lower, upper) in enumerate(bounds.values()) if lower < upper]
        if isinstance(prior, Mapping):
            columns = _columns(prior, names)
            laws = {key: read_law(each, dtype, len(columns[key])) for key, each in prior.items()}
            factors = _by_name(laws, columns)
            self.text = "{" + ", ".join(f"{name!r}: {law}" for name, law in laws.items()) + "}"
        elif isinstance(prior, list | tuple):
            ordered = [None if each is None else read_law(each, dtype) for each in prior]
            factors = _in_order(ordered, names, free)
            self.text = f"[{', '.join(map(str, ordered))}]"
        elif is_function(prior):
            law: Law = FunctionLaw(prior, len(names))
            factors, self.text = [(law, list(range(len(names))))], str(law)
        else:
            law = read_law(prior, dtype)
            each_alone = [(law, [index]) for index in free]
            factors = each_alone if law.size == 1 else _in_order([law], names, free)
            self.text = str(law)
        self.laws = [(law, columns) for law, columns in factors if set(columns) & set(free)]

    @property
    def factors(self) -> list[tuple[Any, list[int]]]:
        """The user's own objects, and their columns."""
        return [(law.given, columns) for law, columns in self.laws]

    def narrow(self, bounds: Bounds) -> Bounds:
        """The bounds, cut to the prior's support."""
        narrowed = dict(bounds)
        for law, columns in self.laws:
            for column, low, high in zip(columns, law.lower, law.upper, strict=True):
                name = self.names[column]
                lower, upper = bounds[name]
                if lower == upper:
                    continue
                narrowed[name] = lower, upper = max(lower, low), min(upper, high)
                if not lower < upper:
                    raise ValueError(
                        f"The prior of {name!r} lies between {low:g} and {high:g}, so it has no "
                        f"mass inside the bounds {bounds[name]}. Make the two agree."
                    )
        return narrowed

    def log_density(self, theta: Tensor, laws: Factors | None = None) -> Tensor:
        """(B, p) -> (B,), up to a constant; minus infinity outside the support.

        It is that of the factors `laws` alone, if they are given.
        """
        total = torch.zeros_like(theta[:, 0])
        for law, columns in self.laws if laws is None else laws:
            values = theta[:, columns]
            inside = (values >= values.new_tensor(law.lower)) & values.isfinite()
            inside = (inside & (values <= values.new_tensor(law.upper))).all(1)
            density = torch.full_like(total, -math.inf)
            if len(values := values[inside]):
                try:
                    density[inside] = law.log_density(values).detach().to(total)
                except Exception as error:
                    raise ValueError(
                        f"The prior {law} gives no log density: {str(error) or repr(error)}."
                    ) from error
            # A pole, as at the end of a Gamma(0.5), is one point and holds no mass.
            total += density.nan_to_num(-math.inf, -math.inf, -math.inf)
        return total


def _columns(laws: Mapping[str, Any], names: list[str]) -> dict[str, list[int]]:
    """The name of a vector stands for all its elements."""
    columns = {
        key: [i for i, name in enumerate(names) if name == key or name.startswith(f"{key}[")]
        for key in laws
    }
    if unknown := [key for key in laws if not columns[key]]:
        raise ValueError(f"prior names {unknown}, but the parameters are {names}.")
    covered = [column for each in columns.values() for column in each]
    if twice := [names[column] for column in covered if covered.count(column) > 1]:
        raise ValueError(f"prior names {twice[0]!r} twice: alone and in its vector. Keep one.")
    return columns


def _by_name(laws: Mapping[str, Law], columns: dict[str, list[int]]) -> Factors:
    factors: Factors = []
    for key, law in laws.items():
        if law.size == 1:
            factors += [(law, [column]) for column in columns[key]]
        elif law.size == len(columns[key]):
            factors.append((law, columns[key]))
        else:
            raise ValueError(
                f"The prior of {key!r} is over {law.size} numbers, but must be that of a single "
                f"number{f', or of all {len(columns[key])}' * (len(columns[key]) > 1)}."
            )
    return factors


def _in_order(laws: list[Law | None], names: list[str], free: list[int]) -> Factors:
    """They cover the free parameters, or all of them. None leaves one flat."""
    sizes = [law.size if law else 1 for law in laws]
    if sum(sizes) not in (len(free), len(names)):
        raise ValueError(
            f"The prior is over {sum(sizes)} numbers, but the parameters are {names}. Pass one "
            "distribution or a list of that length, or a dictionary of them by name."
        )
    columns = iter(free if sum(sizes) == len(free) else range(len(names)))
    taken = [[next(columns) for _ in range(size)] for size in sizes]
    return [(law, each) for law, each in zip(laws, taken, strict=True) if law]
