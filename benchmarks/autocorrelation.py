"""The identified and non-identified binary probit samplers: python -m benchmarks.autocorrelation.

The experiment of Rossi, Allenby and McCulloch (2005), section 4.2.1 and figure 4.4: 100 rows,
one Bernoulli(1/2) covariate, no intercept, and the classic prior.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import typer
from matplotlib.figure import Figure

import zoo

LAGS = np.arange(101)


def _fit(table: pd.DataFrame, sampler: str, draws: int) -> zoo.Fit:
    # Two alternatives, so that the non-identified sampler has the chapter's prior on the variance.
    data = zoo.ChoiceData.from_wide(table, choice="y", varying="x=x{}")
    model = zoo.MultinomialProbit(fixed="x", base=0, prior="classic")
    return zoo.fit(model, data, sampler=sampler, chains=2, draws=draws, thin=1, progress=False)


def main(out: Path = Path("results/autocorrelation.png"), draws: int = 20_000) -> None:
    # Near-perfect prediction and slow mixing are the point here.
    warnings.simplefilter("ignore", zoo.InputWarning)
    warnings.simplefilter("ignore", zoo.ConvergenceWarning)
    random = np.random.default_rng(0)
    x, errors = random.integers(0, 2, 100), random.normal(size=100)
    figure, rows = Figure(figsize=(10, 3.4), layout="constrained"), []
    for beta, axes in zip((1, 2, 3), figure.subplots(1, 3, sharey=True), strict=True):
        table = pd.DataFrame({"y": (beta * x + errors > 0).astype(int), "x0": 0, "x1": x})
        for sampler in ("identified", "nonidentified"):
            fit = _fit(table, sampler, draws)
            chain = pd.Series(fit.to_arviz().posterior["coef"][0, :, 0])
            correlations = [chain.autocorr(lag) for lag in LAGS]
            axes.plot(LAGS, correlations, label=sampler)
            worth = 2 * draws / fit.summary().loc["coef[x]", "ess_bulk"]
            rows.append((beta, sampler, chain.mean(), correlations[1], correlations[20], worth))
        axes.set(title=f"True coefficient {beta}", xlabel="Lag")
    figure.axes[0].set_ylabel("Autocorrelation")
    figure.axes[0].legend(frameon=False)
    out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out, dpi=130)
    columns = ["beta", "sampler", "mean", "lag 1", "lag 20", "sweeps per effective draw"]
    print(pd.DataFrame(rows, columns=columns).to_string(index=False, float_format="{:.3g}".format))


if __name__ == "__main__":
    typer.run(main)
