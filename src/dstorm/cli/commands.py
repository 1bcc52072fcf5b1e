"""The `dstorm` command. Each command imports what it needs, so that --help is instant."""

import json
import os
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import dstorm
from dstorm.base.errors import DstormError
from dstorm.base.io.home import replace_unwritable_home
from dstorm.base.process import run_and_exit

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
Study = Annotated[str, Argument(help="A study file, or a shipped study such as demo or paper.")]
Only = Annotated[list[str] | None, Option(help="Just this experiment. May be repeated.")]
Profile = Annotated[str | None, Option(help="slurm, or a Snakemake profile's folder.")]
Folder = Annotated[Path, Option("--dir", help="Where results/ goes.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(dstorm.__version__)
        raise typer.Exit


@app.callback()
def _dstorm(
    version: Annotated[
        bool, Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Decentralized proximal stochastic optimisation, from a study file to tables and figures."""


@app.command(context_settings={"allow_extra_args": True})
def run(
    context: typer.Context,
    study: Study,
    only: Only = None,
    cores: Annotated[str, Option(help="A number, or all.")] = "all",
    folder: Folder = Path(),
    profile: Profile = None,
    verbose: Annotated[bool, Option("--verbose", help="Show Snakemake's own output.")] = False,
) -> None:
    """Run a study's workflow. Arguments after -- go to Snakemake."""
    from dstorm.cli.terminal.run import run_and_watch, snakemake_command
    from dstorm.jobs.callers_folder import remember_callers_folder
    from dstorm.jobs.shipped import find_study

    if cores != "all" and not (cores.isdecimal() and int(cores) > 0):
        raise DstormError(f"--cores should be a positive number or all, but is '{cores}'")
    if folder.exists() and not folder.is_dir():
        raise DstormError(f"--dir {folder} is a file, not a folder")
    command = snakemake_command(
        find_study(study), only or [], cores, folder=folder, profile=profile, extra=context.args
    )
    remember_callers_folder()
    if verbose:
        os.execv(sys.executable, command)
    raise typer.Exit(run_and_watch(command, folder))


@app.command()
def status(study: Study, only: Only = None, folder: Folder = Path()) -> None:
    """List a study's runs, with their state and folder."""
    from dstorm.cli.terminal.status import status
    from dstorm.jobs.shipped import find_study

    print(*status(find_study(study), only or [], folder), sep="\n")


@app.command()
def clean(
    study: Study,
    remove: Annotated[bool, Option("--remove", help="Delete them.")] = False,
    folder: Folder = Path(),
) -> None:
    """List the stored runs and experiments that a study no longer names."""
    from dstorm.cli.terminal.status import clean
    from dstorm.jobs.shipped import find_study

    for line in clean(find_study(study), folder, remove):
        print(line, flush=True)


@app.command()
def train(
    study: Study,
    experiment: Annotated[str, Option(help="The experiment's name.")],
    method: Annotated[str, Option(help="The method's label.")],
    out: Annotated[Path, Option(help="The folder for metrics.csv, the model and the checkpoint.")],
    seed: Annotated[int, Option(min=0, max=2**32 - 1, help="The run's seed.")] = 0,
    expect_ranks: Annotated[int | None, Option(min=1, help="Refuse any other rank count.")] = None,
) -> None:
    """Train one run, alone or under mpiexec or torchrun. A method with a grid is tuned first."""
    from dstorm.jobs.shipped import find_study
    from dstorm.jobs.single_run import train_one

    train_one(find_study(study), experiment, method, seed=seed, out=out, expect_ranks=expect_ranks)


@app.command()
def check(study: Study, only: Only = None) -> None:
    """Validate a study, and show its runs, each graph's ρ, and what is missing."""
    from dstorm.cli.terminal.check import check_study
    from dstorm.jobs.shipped import find_study

    for line in check_study(find_study(study), only or []):
        print(line, flush=True)


@app.command(context_settings={"allow_extra_args": True})
def doctor(context: typer.Context, profile: Profile = None) -> None:
    """Check this machine's GPUs, MPI and torchrun, or with --profile a cluster job."""
    from dstorm.cli.doctor.run_checks import run_checks

    failed = False
    for finding in run_checks(profile, context.args):
        print(finding, flush=True)
        failed |= finding.verdict == "FAILED"
    raise typer.Exit(failed)


@app.command()
def figures(results: Annotated[Path, Argument(help="A folder such as results/paper.")]) -> None:
    """Redraw tables, figures and report from stored curves. It needs no data and never trains."""
    from dstorm.analysis.draw import redraw, terminal_summary

    redraw(results)
    print(terminal_summary(results))


@app.command()
def predict(
    run: Annotated[Path, Argument(help="A run's folder, or its sparse.safetensors.")],
    file: Annotated[Path, Argument(help="New rows, in any format that a study takes.")],
    out: Annotated[Path | None, Option(help="A CSV file to write, instead of printing.")] = None,
) -> None:
    """Apply a run's saved preparation and model to new rows."""
    from dstorm.base.io.files import write_text
    from dstorm.base.io.spreadsheet import csv_text
    from dstorm.training.storage import saved_model

    if out and out.exists() and file.exists() and out.samefile(file):
        raise DstormError(f"--out would overwrite the rows in {file}")
    rows = saved_model.predict(run, file)
    text = csv_text(saved_model.column_names(run, len(rows[0])), rows)
    if out:
        write_text(out, text)
    else:
        print(text, end="")


@app.command()
def init(path: Annotated[Path, Argument(help="The file to write.")] = Path("study.yaml")) -> None:
    """Write a starter study, and beside it the JSON Schema for editors."""
    from dstorm.base.io.files import write_json, write_text
    from dstorm.study.listing import json_schema

    if path.is_dir():
        path = path / "study.yaml"
    if path.exists():
        raise DstormError(f"{path} exists already; name another file")
    starter = Path(dstorm.__file__).parent / "study" / "starter.yaml"
    write_text(path, starter.read_text("utf-8"))
    write_json(path.with_name("study.schema.json"), json_schema())
    print(f"Wrote {path}. Run it with: dstorm run {path}")


@app.command("list")
def list_(
    name: Annotated[str | None, Argument(help="Such as dsgt, data or graphs.")] = None,
    schema: Annotated[bool, Option("--schema", help="Print the JSON Schema instead.")] = False,
) -> None:
    """List the methods, graphs, models and study sections, or show the parameters of NAME."""
    from dstorm.study.listing import json_schema, listing

    print(json.dumps(json_schema(), indent=1, ensure_ascii=False) if schema else listing(name))


def main() -> None:
    replace_unwritable_home()
    run_and_exit(app)
