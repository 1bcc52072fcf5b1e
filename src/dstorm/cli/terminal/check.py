"""`dstorm check`: a study's graphs, data and runs, and then its faults."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from dstorm.base.errors import Faults
from dstorm.base.io.files import slug
from dstorm.jobs.planning.plan import Plan
from dstorm.study.load import cannot_run, faults_in_data, load_study
from dstorm.study.user_code_checks import try_user_code


def check_study(path: Path, only: Sequence[str]) -> Iterator[str]:
    """The lines to print. After the last one, it raises all the faults that it found."""
    file = load_study([path], only=only)
    plan = Plan(file, Path("results", slug(file.study.name)))
    faults = Faults()
    yield f"{file.study.name}: results go to {plan.results}"
    for name in file.selected:
        yield f"\n{name}"
        yield from _check_experiment(plan, name, faults)
    yield from plan.folders.rerun_notes()
    faults.raise_any(cannot_run(path))


def _check_experiment(plan: Plan, name: str, faults: Faults) -> Iterator[str]:
    file = plan.file
    experiment = file.selected[name]
    topology = file.topology(experiment)
    yield f"  graph: {experiment.graph.kind}, {topology.agents} agents, ρ = {topology.rho:.4f}"
    yield from (f"    {note}" for note in topology.notes)

    data_faults = faults_in_data(file.checker, dict(experiment))
    faults.extend(f"experiments.{name}", data_faults)
    if any(key.partition(".")[0] == "data" for key, _ in data_faults):
        yield "  data: missing or unreadable (see below)"
        return
    dataset = file.checker.dataset(dict(experiment))
    if dataset:
        rows = f"{dataset.train_rows:,} training and {dataset.test_rows:,} test rows"
        task = f"{len(dataset.classes)} classes" if dataset.classes else dataset.task
        yield f"  data: {rows} of shape {dataset.shape}, {task}"
        yield from (f"    {note}" for note in dataset.notes)
        if not data_faults:
            code_faults = try_user_code(experiment, dataset, topology, file.folder)
            faults.extend(f"experiments.{name}", code_faults)
    else:
        yield f"  data: missing; to be downloaded from OpenML (id {experiment.data.openml})"

    seeds = experiment.seed_list()
    for label, grid in experiment.methods.items():
        done = sum(job.result.exists() for job in plan.train(name, label, seeds))
        tuning = f", after tuning {len(grid.candidates)} candidates" if grid.tuned else ""
        yield f"  {label}: {len(seeds)} runs{tuning}; {done} done"
