"""The job that chooses among a grid's scored candidates, and makes their rows of tuning/."""

import math
from pathlib import Path
from typing import Any

from dstorm.analysis.stored_settings import tuned_value
from dstorm.jobs import records
from dstorm.jobs.stages.gather import rounded
from dstorm.study import choice

_SHOWN_ONLY_IF_SELECTED = {"iterations", "consensus"}


def choose(folder: Path, job: records.Choose) -> None:
    scores = [_read_score(path, job.select) for path in job.scores]
    if job.finalists:
        numbers = choice.best_few(scores, job.finalists, job.select, job.higher_is_better)
        methods = [job.candidates[number] for number in numbers]
        records.write(folder / job.result, {"numbers": numbers, "methods": methods})
        return

    front = choice.pareto_front(scores)
    chosen = choice.choose(scores, job.select, job.higher_is_better)
    final_scores: dict[int, choice.Score] = {}  # by the candidate's number
    if job.shortlist:
        numbers = records.read(job.shortlist)["numbers"]
        for number, path in zip(numbers, job.final_scores, strict=True):
            final_scores[number] = _read_score(path, job.select)
        best = choice.choose(list(final_scores.values()), job.select, job.higher_is_better)
        chosen = numbers[best]

    points = [{name: tuned_value(method, name) for name in job.axes} for method in job.candidates]
    edges = [choice.edges_of_grid(point, job.axes) for point in points]
    rows = [
        {
            "candidate": ", ".join(f"{name}={rounded(value)}" for name, value in point.items()),
            **_cells(score, job.select),
            "pareto": number in front,
            "chosen": number == chosen,
            "at_edge": bool(edges[number]),
            **_cells(final_scores.get(number, {}), job.select, prefix="final_"),
        }
        for number, (point, score) in enumerate(zip(points, scores, strict=True))
    ]
    if not front:
        warnings = ["every candidate diverged, so the longest-lasting was taken: try smaller steps"]
    elif final_scores and not choice.pareto_front(list(final_scores.values())):
        warnings = ["every finalist diverged on some seed: raise `finalists`"]
    else:
        warnings = [f"the chosen {edge}: widen the grid" for edge in edges[chosen]]
    print(f"chose {rows[chosen]['candidate']}", *warnings, sep="\n")
    document = {"method": job.candidates[chosen], "rows": rows, "warnings": warnings}
    records.write(folder / job.result, document)


def _read_score(path: Path, select: str) -> choice.Score:
    """A candidate's scores. One that was stored before the selected metric existed lacks it."""
    score = records.read(path)
    if select != "pareto":
        score.setdefault(select, math.nan)
    return score


def _cells(score: choice.Score, select: str, prefix: str = "") -> dict[str, Any]:
    hidden = _SHOWN_ONLY_IF_SELECTED - {select}
    return {prefix + name: rounded(value) for name, value in score.items() if name not in hidden}
