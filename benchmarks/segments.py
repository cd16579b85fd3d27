"""Models with segments, from a cold start: python -m benchmarks.segments CASE."""

import json
import tempfile
from pathlib import Path

import pandas as pd
import typer

import zoo
from benchmarks import harness

STARTS = 20


def _row(name: str, arguments: list[object], scratch: Path) -> dict[str, float]:
    result = harness.run_zoo(name, arguments, scratch)
    run = json.loads((scratch / name / "run.json").read_text())
    times = {
        "search s": result.seconds,
        "compile s": result.compile_seconds,
        "cold s": result.wall_seconds,
    }
    found = {"log-likelihood": run["log_likelihood"], "starts at best": run["starts_at_best"]}
    return found | times | {"peak GB": result.peak_gb}


def monotone(scratch: Path) -> dict[str, dict[str, float]]:
    fit = harness.simulated("monotone", zoo.Monotone.simulate(), scratch)
    return {
        "with 2 bootstrap fits": _row("least", [*fit, "--bootstrap", 2], scratch),
        "with 25 bootstrap fits": _row("default", fit, scratch),
    }


def flexmix(scratch: Path) -> dict[str, dict[str, float]]:
    """Three classes of a binary logit, which flexmix fits on the differences of the terms."""
    simulation = zoo.Monotone.simulate()
    simulation.table.to_csv(file := scratch / "data.csv", index=False)
    outputs = [scratch / f"flexmix-{core}.txt" for core in range(harness.CORES)]
    each = STARTS // harness.CORES
    commands = [
        harness.rscript("flexmix.R", file, out, each, k + 1) for k, out in enumerate(outputs)
    ]
    wall, peak = harness.run_together(commands)
    best = max(float(out.read_text()) for out in outputs)
    layout = [word for key, column in simulation.layout.items() for word in (f"--{key}", column)]
    terms = ["--classes", 3, "--segmented", "cost + distance + loyalty", "--constants", "segmented"]
    return {
        "zoo": _row("zoo", ["latent-class", file, *layout, *terms, "--starts", STARTS], scratch),
        "flexmix": {"log-likelihood": best, "cold s": wall, "peak GB": peak},
    }


def main(case: str) -> None:
    """CASE is monotone or flexmix."""
    with tempfile.TemporaryDirectory() as folder:
        rows = {"monotone": monotone, "flexmix": flexmix}[case](Path(folder))
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3f}".format, na_rep=""))


if __name__ == "__main__":
    typer.run(main)
