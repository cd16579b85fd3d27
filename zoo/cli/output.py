"""What the commands print."""

import dataclasses
import itertools
import shlex
import sys
from pathlib import Path
from typing import Any

_MOST_ROWS = 40
_FORMATS = {"ess_bulk": "{:.0f}".format, "r_hat": "{:.3f}".format}


def warn(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def unused_folder(first: Path) -> Path:
    later = (first.with_name(f"{first.name}-{number}") for number in itertools.count(2))
    return next(folder for folder in itertools.chain([first], later) if not folder.exists())


def fit_command(name: str, file: Path, simulation: Any) -> str:
    """The command line that fits a simulation's own model."""
    model = simulation.model
    fields = [field for field in dataclasses.fields(model) if "help" in field.metadata]
    changed = {
        f.name: getattr(model, f.name) for f in fields if getattr(model, f.name) != f.default
    }
    words = ["zoo", "fit", name, str(file)]
    for option, value in {**simulation.layout, **changed, "out": f"results/{name}"}.items():
        words += [f"--{option.replace('_', '-')}", str(value)]
    return shlex.join(words)


def show(fit: Any, folder: Path, truth: Any = None) -> None:
    table = fit.summary()[["mean", "sd", "q5", "q95", "ess_bulk", "r_hat"]].dropna(
        axis=1, how="all"
    )
    if truth is not None:
        table.insert(0, "truth", truth)
    rows = len(table)
    if rows > _MOST_ROWS:
        table = table[~table.index.str.startswith("corr[")].head(_MOST_ROWS)
    text = table.rename_axis(None).to_string(
        formatters=_FORMATS, float_format="{:.4g}".format, na_rep=""
    )
    print(text)
    if rows > len(table):
        print(f"and {rows - len(table)} more rows in summary.csv")
    if "log_likelihood" in fit.run:
        print(f"Log-likelihood: {fit.run['log_likelihood']:.3f}")
    verdict = "Converged" if fit.converged else "DO NOT TRUST THIS RUN YET"
    seconds = sum(fit.run["seconds"].values())
    print(f"{verdict}. {seconds:.0f} s with {fit.run['sampler']}; results are in {folder}.")
    sys.stdout.flush()
    for problem in fit.problems:
        warn(problem)
