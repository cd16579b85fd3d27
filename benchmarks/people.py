"""The logit-probit as people grow in number: python -m benchmarks.people."""

import tempfile
from dataclasses import replace
from pathlib import Path

import pandas as pd

import zoo
from benchmarks import harness


def main() -> None:
    """Twelve tasks of five alternatives a person, with a chain on each core."""
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        for people, sweeps in {1000: 1000, 10_000: 200, 100_000: 40}.items():
            simulation = zoo.LogitProbit.simulate(people=people, tasks=12)
            simulation = replace(simulation, table=simulation.table.query("store != 'F'"))
            fit = harness.simulated("logit-probit", simulation, Path(folder))
            run = ["--chains", harness.CORES, "--warmup", 0, "--draws", sweeps // 5, "--thin", 5]
            result = harness.run_zoo(str(people), [*fit, *run], Path(folder))
            rows[people] = {"ms a sweep": 1000 * result.seconds / sweeps, "peak GB": result.peak_gb}
    print(pd.DataFrame(rows).T.rename_axis("people").to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
