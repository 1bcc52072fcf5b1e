"""The experiments that a results folder still holds, though they have left the study."""

import re
import shutil
from pathlib import Path

from dstorm.analysis import FORMAT
from dstorm.base.io.files import check_format, locked, read_json, slug, write_json
from dstorm.jobs.planning.plan import Plan


def former_experiments(plan: Plan) -> list[str]:
    path = plan.results / "study.json"
    if not path.exists():
        return []
    study = read_json(path)
    check_format(study.get("format"), FORMAT, path)
    return [name for name in study["experiments"] if name not in plan.experiments]


def remove_experiments(plan: Plan, names: list[str]) -> None:
    """Take them out of study.json, with their curves, and out of all that was drawn."""
    path = plan.results / "study.json"
    with locked(plan.runs / ".study.lock"):
        study = read_json(path)
        for name in names:
            # This comes first, so that an experiment that returns is gathered again.
            shutil.rmtree(plan.runs / "gather" / slug(name), ignore_errors=True)
            del study["experiments"][name]
        write_json(path, study)
    for name in names:
        for table in ("curves/{}.csv", "curves/{}.csv.gz", "tuning/{}.csv", "tuning/{}.csv.gz"):
            (plan.results / table.format(slug(name))).unlink(missing_ok=True)
    _draw_without(plan.results, names, any_remain=bool(study["experiments"]))


def _draw_without(results: Path, names: list[str], any_remain: bool) -> None:
    """Draw again what had been drawn. If no experiment remains, the next run does."""
    from dstorm.analysis import draw
    from dstorm.analysis.figures.catalogue import file_pattern

    for figure in results.glob("figures/*"):
        if re.fullmatch(rf"({file_pattern(names)})\.(png|pdf)", figure.name):
            figure.unlink()
    drawings = {
        "tables": draw.draw_tables,
        "figures": draw.draw_figures,
        "report.html": draw.draw_report,
    }
    for name, draw_again in drawings.items():
        if any_remain and (results / name).exists():
            draw_again(results)
