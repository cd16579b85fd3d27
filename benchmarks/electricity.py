"""A mixed logit's posterior beside xlogit's point estimate: python -m benchmarks.electricity."""

import sys
import tempfile
from pathlib import Path

import pandas as pd
import typer

from benchmarks import harness

TERMS = ["pf", "cl", "loc", "wk", "tod", "seas"]


def main(file: Path) -> None:
    """FILE is the long electricity panel of xlogit's examples, which its package does not ship."""
    layout = ["--person", "id", "--task", "chid", "--alternative", "alt", "--choice", "choice"]
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "xlogit.csv"
        peer = [sys.executable, harness.PEERS / "simulated_likelihood.py", file, out, *TERMS]
        seconds, peak = harness.run_together([peer])
        fit = ["mixed-logit", file, *layout, "--normal", " + ".join(TERMS)]
        ours = harness.run_zoo("zoo", fit, Path(folder))
        print(ours.summary[["mean", "sd", "r_hat"]].assign(xlogit=pd.read_csv(out, index_col=0)))
    print(f"xlogit: {seconds:.1f} s cold, {peak:.2f} GB")
    print(f"zoo: {ours.wall_seconds:.1f} s cold, {ours.seconds:.1f} s run, {ours.peak_gb:.2f} GB")


if __name__ == "__main__":
    typer.run(main)
