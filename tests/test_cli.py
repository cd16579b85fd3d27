"""The `zoo` command, as a user runs it."""

import json
import shlex
import subprocess
import sys

import pandas as pd
import pytest

from zoo.cli import main
from zoo.models import REGISTRY


@pytest.fixture
def zoo(tmp_path, monkeypatch, capsys):
    def run(line):
        monkeypatch.setattr(sys, "argv", shlex.split(line))
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")
    return run


def test_simulate_prints_a_command_that_fits(zoo, tmp_path):
    status, printed = zoo("zoo simulate logit")
    assert status == 0
    line = printed.splitlines()[-1]
    status, printed = zoo(f"{line} --chains 2 --draws 20")
    assert status == 0
    assert "Not converged" in printed
    out = tmp_path / "results" / "logit"
    header = (out / "summary.csv").read_text().splitlines()[0]
    assert header == "parameter,mean,sd,q5,q50,q95,mcse,ess_bulk,ess_tail,r_hat"
    assert pd.read_csv(out / "people.csv")["person"].tolist() == list(range(1, 301))
    assert set(json.loads((out / "run.json").read_text())["seconds"]) == {
        "compile",
        "warmup",
        "sampling",
    }

    assert zoo(line)[0] == 2
    status, printed = zoo(f"{line} --sampler ml --force")
    assert status == 0
    assert "Log-likelihood" in printed


def test_a_demo_writes_its_truth_and_figure(zoo, tmp_path):
    assert zoo("zoo demo density --out claw --chains 1 --warmup 100 --draws 50")[0] == 0
    truth = pd.read_csv(tmp_path / "claw" / "truth.csv")
    assert truth.columns.tolist() == ["parameter", "value"]
    assert (
        truth["parameter"].isin(pd.read_csv(tmp_path / "claw" / "summary.csv")["parameter"]).all()
    )
    assert (tmp_path / "claw" / "density.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", REGISTRY)
def test_every_model_is_listed_and_has_help(zoo, name):
    assert name in zoo("zoo models")[1]
    status, printed = zoo(f"zoo fit {name} --help")
    assert status == 0
    assert "--until-ess" in printed
    assert "Source:" in printed


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("zoo fit logti d.csv --out o", "Did you mean 'logit'"),
        ("zoo fit logit absent.csv --out o --choice c", "Cannot read absent.csv"),
        (
            "zoo fit logit d.csv --out o --task t --alternative a --choice c --fixed x",
            "'x', line 3 of d.csv",
        ),
        ("zoo fit logit d.csv --out o --choice c --varying x", "such as 'price=price.{}'"),
        (
            "zoo fit density d.csv --out o --outcome c --variance-cap wide",
            "--variance-cap takes numbers",
        ),
        ("zoo demo nothing", "no demo 'nothing'"),
    ],
)
def test_a_mistake_exits_with_status_2_and_one_message(zoo, tmp_path, line, message):
    (tmp_path / "d.csv").write_text("t,a,c,x\n1,A,1,2\n1,B,0,\n")
    status, printed = zoo(line)
    assert status == 2
    assert message in printed
    assert len(printed.splitlines()) == 1


def test_importing_changes_no_jax_setting_and_the_command_starts_without_jax():
    program = (
        "import sys, zoo.cli; assert 'jax' not in sys.modules\n"
        "import jax, zoo, custom_samplers; [getattr(zoo, name) for name in dir(zoo)]\n"
        "jax.config.update('jax_num_cpu_devices', 3)\n"
        "print(jax.device_count(), jax.numpy.ones(1).dtype)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == [
        "3",
        "float32",
    ]
