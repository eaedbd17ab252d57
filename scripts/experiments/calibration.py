"""Is the uncertainty honest? Coverage and the misfit test, on the bundled models."""

from report import Report
from torchflimo.simulators import GAndK, Normal

import torchflimo
from torchflimo import quantiles


def run(report: Report) -> None:
    report.table("coverage", _coverage(10 if report.quick else 1000))


def _coverage(n_datasets: int) -> list[dict[str, object]]:
    rows = []
    for name, model, truth in (
        ("Normal(100)", Normal(100), [3, 2]),
        ("GAndK(1000)", GAndK(1000), [3, 1, 2, 0.5]),
    ):
        fit = torchflimo.batch_infer(model, torchflimo.simulate(model, truth, n_datasets))
        lower, upper = fit.interval().unbind(-1)
        covered = ((lower <= lower.new_tensor(truth)) & (lower.new_tensor(truth) <= upper)).double()
        shares = zip(fit.names, covered.mean(0).tolist(), strict=True)
        coverage = ", ".join(f"{parameter} {share:.1%}" for parameter, share in shares)
        rows.append({"Model": name, "Data from": "the model", "95% intervals cover": coverage})
        rows[-1] |= _rejections(fit)
    # Two bumps, which no g-and-k distribution has.
    u = torchflimo.draw_uniforms(n_datasets // 10, 2, 1000)
    bumps = quantiles.normal(u[:, 0]) + 4 * (u[:, 1] < 0.3)
    wrong = {"Model": "GAndK(1000)", "Data from": "0.7 N(0, 1) + 0.3 N(4, 1)"}
    return [*rows, wrong | _rejections(torchflimo.batch_infer(GAndK(1000), bumps))]


def _rejections(fit: torchflimo.Fit) -> dict[str, object]:
    pvalue = fit.misfit_pvalue
    share = "no test" if pvalue.isnan().all() else f"{(pvalue < 0.05).double().mean():.1%}"
    return {"Misfit test rejects at 5%": share, "Data sets": len(pvalue)}
