"""The result of `infer_population`."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from .._archive import Archive, current_versions, write_archive
from .._devices import own_torch_state
from .._population import Confidence, Scales
from .._uniforms import draw_uniforms
from .._warnings import warn
from ._index import index_from_json, index_to_json
from ._members import Members
from ._quantities import Quantities
from ._result import check_level
from ._tables import counted, table

if TYPE_CHECKING:
    import pandas

_N_DRAWS = 2**13  # Sobol points, which place an interval's end within 1% of a standard error
_EACH, _CONFIDENCE = "each.", "confidence."  # before the names of stored arrays


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Population:
    """What the data sets of a study have in common: k numbers, and each data set's own.

    Attributes:
        names: for a parameter `a`, `a` is its shared value, or the population's median where the
            covariates are 0. `a:dose` is the effect of a covariate, and `sd(a)` is the spread.
            Those two are on the parameter's scale.
        estimate: (k,).
        stderr: (k,) standard errors, simulation error included.
        converged: () whether simulated studies came to match the data.
        doubtful: () whether a remark casts doubt on the estimates or their intervals.
        remarks: the sentences that are printed under the table.
        each: the data sets, with their shrunk `estimate` (D, p), `stderr`, `interval` and
            `to_frame`.
        settings: the options that determine the result, the seed among them.
    """

    names: tuple[str, ...]
    estimate: Tensor
    stderr: Tensor
    converged: Tensor
    doubtful: Tensor
    remarks: tuple[str, ...]
    each: Members
    settings: dict[str, Any]
    versions: dict[str, str] = field(default_factory=current_versions)  # that computed it
    _reporting: "Reporting"
    _draws: Tensor | None = None  # (N, k) of derived quantities, after `transform`

    def interval(self, level: float = 0.95) -> Tensor:
        """(k, 2) confidence intervals. They allow for few data sets, and need not be symmetric."""
        check_level(level)
        levels = torch.tensor([0.5 - level / 2, 0.5 + level / 2], dtype=torch.float64, device="cpu")
        if self._draws is not None:
            return self._draws.quantile(levels.to(self._draws), 0).T
        return self._reporting.quantile(levels[:, None]).T.to(self.estimate)

    def to_frame(self, level: float = 0.95) -> "pandas.DataFrame":
        """A line for each name: its estimate, stderr, lower and upper."""
        import pandas

        values = torch.column_stack([self.estimate, self.stderr, self.interval(level)])
        index = pandas.Index(self.names, name="parameter")
        return pandas.DataFrame(
            values.cpu().numpy(), index, ["estimate", "stderr", "lower", "upper"]
        )

    @own_torch_state()
    def transform(self, /, **functions: Callable) -> Self:
        """A `Population` of derived quantities, whose `each` stays as it is.

        Each function gets a dictionary of tensors (N,) by name, as for a `Fit`:
        `study.transform(fold=lambda p: p["rate:treated"].exp()).interval()`.
        """
        quantities = Quantities(functions, self.names, self.estimate)
        draws = self._reporting.draws().to(self.estimate) if self._draws is None else self._draws
        draws = quantities(draws)
        if lost := [
            name for name, each in zip(quantities.names, draws.T, strict=True) if each.isnan().any()
        ]:
            warn(
                f"{', '.join(lost[:5])} is NaN at some plausible values, and so has no interval. "
                "Look for a logarithm or a root of a negative number."
            )
        return replace(
            self,
            names=quantities.names,
            estimate=quantities(self.estimate),
            stderr=draws.std(0),
            settings={**self.settings, "derived_from": list(self.names)},
            _draws=draws,
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write the result at exactly this path, atomically. `torchflimo.load` reads it back."""
        each, reporting = self.each, self._reporting
        content: dict[str, Any] = {
            "names": list(self.names),
            "remarks": list(self.remarks),
            "settings": self.settings,
            "kinds": list(reporting.kinds),
            "limits": _ends_to_json(reporting.limits),
            "parameters": list(each.names),
            "bounds": _ends_to_json(each.bounds.values()),
            "shared": list(each.shared),
            "scales": list(each.scales.values()),
        }
        if each._index is not None:
            content["index"] = index_to_json(each._index)
        tensors = _tensors(self) | {_EACH + name: value for name, value in _tensors(each).items()}
        tensors |= {
            _CONFIDENCE + name: value for name, value in reporting.confidence._asdict().items()
        }
        write_archive(path, Archive("population", content, tensors, self.versions))

    @classmethod
    def _from_archive(cls, archive: Archive) -> Self:
        content, tensors = archive.content, archive.tensors

        def arrays(kind: type, prefix: str = "") -> dict[str, Any]:
            names = [each.name for each in fields(kind)]
            return {name: tensors[prefix + name] for name in names if prefix + name in tensors}

        parameters = tuple(content["parameters"])
        each = Members(
            names=parameters,
            bounds=dict(zip(parameters, _ends_from_json(content["bounds"]), strict=True)),
            scales=dict(zip(parameters, content["scales"], strict=True)),
            shared=tuple(content["shared"]),
            _index=index_from_json(content["index"]) if "index" in content else None,
            **arrays(Members, _EACH),
        )
        if len(content["names"]) != len(tensors["estimate"]) or each._mode.shape[1:] != (
            len(parameters),
        ):
            raise ValueError("the shapes of the estimates do not match their names")
        confidence = Confidence(*(tensors[_CONFIDENCE + name].cpu() for name in Confidence._fields))
        return cls(
            names=tuple(content["names"]),
            remarks=tuple(content["remarks"]),
            each=each,
            settings=content["settings"],
            versions=archive.versions,
            _reporting=Reporting(
                confidence, tuple(content["kinds"]), _ends_from_json(content["limits"])
            ),
            **arrays(cls),
        )

    def __repr__(self) -> str:
        return self._describe(0.95)

    def _describe(self, level: float) -> str:
        outcome = "converged" if self.converged else "not converged"
        head = f"Population of {counted(len(self.each), 'data set')}: {outcome}"
        lower, upper = self.interval(level).T
        columns = {"estimate": self.estimate, "stderr": self.stderr}
        columns |= {f"{100 * level:g}% lower": lower, f"{100 * level:g}% upper": upper}
        return "\n".join([head, *table(self.names, columns), *self.remarks])


@dataclass(frozen=True)
class Reporting:
    """From the k unknowns on their scales to the numbers that users read. It is on the CPU."""

    confidence: Confidence
    kinds: tuple[str, ...]  # a scale, or "variance" for one that is read as its root
    limits: tuple[tuple[float, float], ...]

    def natural(self, u: Tensor) -> Tensor:
        """(..., k) -> (..., k)."""
        values = Scales(self.kinds, u).back(u).where(self.confidence.blur.isnan(), u.sqrt())
        return values.clamp(*u.new_tensor(self.limits).T)

    def quantile(self, level: Tensor) -> Tensor:
        """(..., k or 1) -> (..., k)."""
        return self.natural(self.confidence.quantile(level))

    def stderr(self) -> Tensor:
        """(k,). That of a spread is a difference, since a root has no slope at 0."""
        centre, covariance, _, blur = self.confidence
        error = covariance.diagonal().sqrt()
        of_root = error / ((centre + error).sqrt() + (centre - error).clamp(min=0.0).sqrt())
        return (error * Scales(self.kinds, centre).slope(centre)).where(blur.isnan(), of_root)

    def draws(self) -> Tensor:
        """(N, k) with the confidence distribution of each, and their normal correlations."""
        covariance = self.confidence.covariance
        error = covariance.diagonal().sqrt()
        correlation = (covariance / error / error[:, None]).nan_to_num(0.0, 0.0, 0.0)
        sizes, axes = torch.linalg.eigh(correlation)
        root = axes.flip(1) * sizes.flip(0).clamp(min=0.0).sqrt()  # the longest axes come first
        u = draw_uniforms(1, _N_DRAWS, len(error), scheme="sobol", device="cpu")[0]
        return self.quantile(torch.special.ndtr(torch.special.ndtri(u) @ root.T))


def _tensors(result: Any) -> dict[str, Tensor]:
    values = {each.name: getattr(result, each.name) for each in fields(result)}
    return {name: value for name, value in values.items() if torch.is_tensor(value)}


def _ends_to_json(intervals: Any) -> list[list[float | str]]:
    return [[end if math.isfinite(end) else str(end) for end in ends] for ends in intervals]


def _ends_from_json(intervals: Any) -> tuple[tuple[float, float], ...]:
    return tuple((float(lower), float(upper)) for lower, upper in intervals)
