"""`zoo fit`: one command a model, built from the registry when it is asked for."""

import inspect
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from zoo.cli import output
from zoo.cli.flags import command, flag
from zoo.errors import InputError
from zoo.models import REGISTRY, model_class

Force = Annotated[bool, typer.Option("--force", help="Replace earlier results.")]


@dataclass
class TableFlags:
    choice: str | None = flag("Long: a column of 0/1, yes/no or counts. Wide: of chosen labels.")
    person: str | None = flag("The column of people's ids. Without it, each task is a person.")
    task: str | None = flag("The column that tells a person's tasks apart.")
    alternative: str | None = flag("Long: the column of labels. Without it, the table is wide.")
    varying: list[str] | None = flag(
        "Wide: an attribute's columns, as 'price=price.{}'. Repeatable."
    )
    alternatives: str | None = flag("Wide: the labels, as 'bus,car' or '1=TRAIN,2=SM'.")
    available: str | None = flag("Long: a column of 0/1. Wide: a pattern, as '{}_AV'.")
    weight: str | None = flag("A column of weights, one a task.")
    outside: str | None = flag("The label of an option of utility zero, such as buying nothing.")


@dataclass
class RunFlags:
    sampler: str | None = flag("auto (the default), a kernel's name, nuts, or ml.")
    chains: int | None = flag("How many chains; 4 by default.")
    warmup: int | None = flag("Sweeps that each chain discards.")
    draws: int | None = flag("Draws that each chain keeps. By default, enough to converge.")
    thin: int | None = flag("Sweeps from one kept draw to the next.")
    seed: int | None = flag("The same seed gives the same draws; 0 by default.")
    until_ess: int | None = flag("Run on until every parameter has this ESS, and R-hat under 1.01.")
    person_step: str | None = flag("gradient (the default) or random-walk.")
    keep_latents: bool | None = flag("Probits: keep the latent utilities in the states.")


def _read_choices(file: Path, table: dict[str, Any]) -> Any:
    from zoo.data import ChoiceData

    if "choice" not in table:
        raise InputError("Name the column of choices with --choice.")
    if "alternative" not in table:
        return ChoiceData.from_wide(file, **table)
    if wide := table.keys() & {"varying", "alternatives"}:
        raise InputError(f"--{min(wide)} is for a wide table, and --alternative for a long one.")
    return ChoiceData.from_long(file, **table)


def _model_command(name: str) -> Any:
    from zoo.specification import ChoiceModel

    model = model_class(name)

    def fit_model(
        file: Annotated[Path, typer.Argument(help="A CSV file.")],
        out: Annotated[Path, typer.Option(help="The folder for the results.")],
        force: Force = False,
        **flags: dict[str, Any],
    ) -> None:
        from zoo.inference import fit
        from zoo.inference.result import claim

        chosen = model(**flags["model"])
        data = _read_choices(file, flags["table"]) if "table" in flags else file
        claim(out, force)
        result = fit(chosen, data, **flags["run"])
        result.save(out, force=force)
        output.show(result, out)

    table = {"table": TableFlags} if issubclass(model, ChoiceModel) else {}
    single = typer.Typer(add_completion=False, rich_markup_mode="markdown")
    story = f"{inspect.getdoc(model)}\n\nFor an example to run: zoo simulate {name}"
    single.command(name, help=story)(command(fit_model, **table, model=model, run=RunFlags))
    return typer.main.get_command(single)


class ModelCommands(TyperGroup):
    def list_commands(self, ctx: Any) -> list[str]:
        return list(REGISTRY)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        return _model_command(cmd_name)
