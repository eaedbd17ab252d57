"""The result of a genome scan."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from torchflimo import Status

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False)
class GenomeScan:
    """The result of `genome_scan`. Arrays are NumPy's, (D,), and NaN where a locus has no value.

    Attributes:
        s: the selection coefficient.
        stderr: its standard error.
        x0: the frequency at the first time.
        z: the score statistic of s = 0: standard normal at a neutral locus, positive for s > 0.
        pvalue: its two-sided p-value.
        qvalue: the false discovery rate (Benjamini-Hochberg) among the loci that were tested.
        status: values of `Status`. `INVALID_DATA` marks a locus that was not fitted or tested.
        loss: the fit's squared distance.
        monomorphic: whether no population showed both alleles.
        ne: the effective size that was used, in gene copies.
        ne_estimated: whether it came from the data.
        s_bounds: the limits of s.
        filtered: whether the filters on count and depth left the locus out.
        notes: what was assumed about the founder and about read errors.
    """

    s: np.ndarray
    stderr: np.ndarray
    x0: np.ndarray
    z: np.ndarray
    pvalue: np.ndarray
    qvalue: np.ndarray
    status: np.ndarray
    loss: np.ndarray
    monomorphic: np.ndarray
    ne: float
    ne_estimated: bool
    s_bounds: tuple[float, float]
    filtered: np.ndarray = np.False_  # type: ignore[assignment]  # broadcasts to (D,)
    notes: tuple[str, ...] = ()

    def interval(self, level: float = 0.95) -> np.ndarray:
        """(D, 2) normal-theory confidence intervals of s, cut at its bounds."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not be {level!r}.")
        reach = NormalDist().inv_cdf(0.5 + level / 2) * self.stderr
        return np.stack([self.s - reach, self.s + reach], -1).clip(*self.s_bounds)

    def to_frame(self, level: float = 0.95) -> "pandas.DataFrame":
        """A line a locus, in the order given. "monomorphic" and "filtered" are statuses too."""
        import pandas

        names = [*(status.name.lower() for status in Status), "monomorphic", "filtered"]
        codes = np.where(self.monomorphic, len(Status), self.status)
        codes = np.where(self.filtered, len(Status) + 1, codes)
        lower, upper = self.interval(level).T
        columns = {
            "status": pandas.Categorical.from_codes(codes, names).remove_unused_categories(),
            "loss": self.loss,
            "s": self.s,
            "s_stderr": self.stderr,
            "s_lower": lower,
            "s_upper": upper,
            "x0": self.x0,
            "z": self.z,
            "pvalue": self.pvalue,
            "qvalue": self.qvalue,
        }
        return pandas.DataFrame(columns).rename_axis("dataset")

    def __repr__(self) -> str:
        tested = np.isfinite(self.pvalue)
        tallies = {
            "loci": len(tested),
            "tested": tested.sum(),
            "significant at a false discovery rate of 5%": (self.qvalue <= 0.05).sum(),
            "monomorphic": self.monomorphic.sum(),
            "filtered by count or depth": self.filtered.sum(),
            "sampled only once": (~tested & ~self.monomorphic & ~self.filtered).sum(),
            "tested, but the fit failed": (tested & np.isnan(self.s)).sum(),
        }
        source = "estimated" if self.ne_estimated else "given"
        lines = [f"  {name}: {int(count):,}" for name, count in tallies.items()]
        return "\n".join([f"Genome scan with ne = {self.ne:,.0f} ({source})", *lines, *self.notes])
