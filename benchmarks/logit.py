"""The mixed logit and the logit-probit, beside bayesm and NUTS: python -m benchmarks.logit CASE."""

import tempfile
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer

import zoo
from benchmarks import harness

LAYOUT = [
    "--person",
    "person",
    "--task",
    "task",
    "--alternative",
    "alternative",
    "--choice",
    "choice",
]


def _nuts(warmup: int, draws: int) -> list[object]:
    return ["--sampler", "nuts", "--chains", harness.CORES, "--warmup", warmup, "--draws", draws]


def camera(scratch: Path) -> tuple[list[object], dict[str, list[object]]]:
    file = scratch / "data.csv"
    harness.run_together([harness.rscript("export.R", "camera", file)])
    terms = " + ".join(pd.read_csv(file).columns[4:])
    return ["mixed-logit", file, *LAYOUT, "--normal", terms, "--prior", "classic"], {
        "default": [],
        "random-walk": ["--person-step", "random-walk", "--thin", 10, "--draws", 500],
        "nuts": _nuts(200, 300),
    }


def stores(scratch: Path) -> tuple[list[object], dict[str, list[object]]]:
    table = zoo.LogitProbit.simulate().table
    table.columns = ["person", "task", "alternative", "choice", "x1", "x2"]
    dummies = {f"asc:{store}": (table["alternative"] == store).astype(int) for store in "ABCDE"}
    table.assign(**dummies).to_csv(scratch / "data.csv", index=False)
    return ["logit-probit", scratch / "data.csv", *LAYOUT, "--flexible", "x1 + x2"], {
        "default": [],
        "algorithm7": ["--sampler", "algorithm7"],
        "nuts": _nuts(100, 100),
    }


CASES = {"camera": (camera, "normal", 20_000, 5), "stores": (stores, "dirichlet", 10_000, 10)}


def main(case: str, skip: Annotated[list[str] | None, typer.Option()] = None) -> None:
    """CASE is camera or stores. --skip leaves a contender out."""
    prepare, peer_model, sweeps, thin = CASES[case]
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        common, contenders = prepare(scratch)
        peer = harness.run_peer("bayesm", "logit.R", peer_model, scratch / "data.csv", sweeps, thin)
        results = []
        for name, flags in contenders.items():
            if name not in (skip or ()):
                results.append(harness.run_zoo(name, [*common, *flags], scratch))
                harness.compare(case, peer, results)


if __name__ == "__main__":
    typer.run(main)
