"""What `dstorm check` says about a study."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from dstorm.base.errors import Faults
from dstorm.base.io.files import slug
from dstorm.jobs.planning.plan import Plan
from dstorm.study.load import cannot_run, faults_in_data, load_study
from dstorm.study.user_code_checks import rehearse


def overview(path: Path, only: Sequence[str]) -> Iterator[str]:
    file = load_study([path], only=only)
    plan, faults = Plan(file, Path("results", slug(file.study.name))), Faults()
    yield f"{file.study.name}: results go to {plan.results}"
    for name, experiment in file.selected.items():
        topology, seeds = file.topology(experiment), experiment.seed_list()
        yield f"\n{name}"
        yield f"  graph: {experiment.graph.kind}, {topology.agents} agents, ρ = {topology.rho:.4f}"
        yield from (f"    {note}" for note in topology.notes)
        found = faults_in_data(file.checker, dict(experiment))
        faults.extend(f"experiments.{name}", found)
        if any(key.partition(".")[0] == "data" for key, _ in found):
            yield "  data: missing or unreadable (see below)"
            continue
        if dataset := file.checker.dataset(dict(experiment)):
            rows = f"{dataset.train_rows:,} training and {dataset.test_rows:,} test rows"
            task = f"{len(dataset.classes)} classes" if dataset.classes else dataset.task
            yield f"  data: {rows} of shape {dataset.shape}, {task}"
            yield from (f"    {note}" for note in dataset.notes)
            if not found:
                faults.extend(
                    f"experiments.{name}", rehearse(experiment, dataset, topology, file.folder)
                )
        else:
            yield f"  data: missing; to be downloaded from OpenML (id {experiment.data.openml})"
        for label, grid in experiment.methods.items():
            done = sum(job.result.exists() for job in plan.train(name, label, seeds))
            tuning = f", after tuning {len(grid.candidates)} candidates" if grid.tuned else ""
            yield f"  {label}: {len(seeds)} runs{tuning}; {done} done"
    yield from plan.reruns()
    faults.raise_any(cannot_run(path))
