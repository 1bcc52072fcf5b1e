"""Results folders with made-up curves, written as a study writes them."""

from contextlib import contextmanager

import numpy as np

from dstorm.base.io.files import read_json, slug, write_json
from dstorm.base.io.spreadsheet import write_csv

METRICS = "train_loss objective consensus stationarity nonzeros_pct test_loss test_accuracy_pct"
COLUMNS = ["iteration", *METRICS.split(), "passes", "gradients", "rounds", "bytes", "seconds"]
TUNING = (
    "experiment method candidate status train_loss objective stationarity nonzeros_pct "
    "validation_loss validation_accuracy_pct pareto chosen at_edge"
)
TITLE = "../a & b <i>$1$</i> {{ x }}"
AWKWARD = [
    '</script><b id="bold">x</b>',
    r"_50% $\alpha_{ #1 ~^ \undefined",
    "=1+1 | *a* [b](c) `d`",
    '[é] D² ρ--"q" 中',
    "__proto__",
]


def run(iteration=range(0, 101, 10), status="finished", **given):
    """One run's columns. Each is a constant or a list, and has a plausible default."""
    k = np.array(iteration, dtype=float)
    columns = {
        "iteration": k,
        "train_loss": 0.3 + 0.4 / (1 + k),
        "objective": 0.31 + 0.4 / (1 + k),
        "consensus": 1e-3 / (1 + k),
        "stationarity": 0.1 / (1 + k),
        "nonzeros_pct": 10 + 90 / (1 + k),
        "test_loss": 0.35 + 0.4 / (1 + k),
        "test_accuracy_pct": 85 - 35 / (1 + k),
        "passes": k / 2,
        "gradients": 64 * k,
        "rounds": 2 * k,
        "bytes": 1000 * k,
        "seconds": k / 100,
    }
    columns |= {
        name: np.broadcast_to(np.array(v, dtype=float), k.shape) for name, v in given.items()
    }
    return {"status": status, "columns": columns}


def experiment(runs, kinds=None, agents=4, candidates=(), record=None, **settings):
    """`runs` maps a label to its runs: a list from seed 0, a dict by seed, or None if not run."""
    methods = {label: (kinds or {}).get(label, {"kind": "dsgt", "batch": 8}) for label in runs}
    settings = {
        "description": "",
        "graph": {"kind": "ring", "agents": agents},
        "budget": {"iterations": 100, "passes": None},
        "window": None,
        "methods": methods,
        "report": {},
        **settings,
    }
    ran = {
        label: seeds if isinstance(seeds, dict) else dict(enumerate(seeds))
        for label, seeds in runs.items()
        if seeds is not None
    }
    ring = sorted({tuple(sorted((i, (i + 1) % agents))) for i in range(agents) if agents > 1})
    stored = {
        "settings": settings,
        "data": {"digest": "0123abcd", "train_rows": 40 * agents, "test_rows": 50, "shape": [5]}
        | {"task": "classification", "classes": ["no", "yes"], "notes": []}
        | {"class_counts": [30 * agents, 10 * agents]},
        "graph": {"agents": agents, "edges": ring, "rho": 1 / 3, "names": [], "notes": []},
        "partition": {"seed": 0, "sizes": [40] * agents, "class_counts": [[30, 10]] * agents}
        | {"remainder": 0, "names": []},
        "methods": {
            label: {"settings": methods[label], "centralized": "central" in methods[label]["kind"]}
            for label in ran
        },
        "runs": [
            {"method": label, "seed": seed, "status": one["status"], "model_nonzeros_pct": 20.0}
            | {"iterations": int(one["columns"]["iteration"][-1])}
            for label, seeds in ran.items()
            for seed, one in seeds.items()
        ],
        "warnings": [],
        "environment": {"versions": {"dstorm": "0.1.0"}, "commit": None}
        | {"hardware": "a test machine", "date": "2026-01-01"},
    }
    for key, value in (record or {}).items():
        stored[key] = stored[key] | value if isinstance(value, dict) else value
    return {"settings": settings, "runs": ran, "record": stored, "candidates": candidates}


def write_study(folder, experiments, report=None, name="example"):
    records = {}
    for title, one in experiments.items():
        if not one["runs"]:
            continue
        records[title] = {"file": slug(title), **one["record"]}
        rows = [
            [title, label, seed, int(row[0]), *row[1:]]
            for label, seeds in one["runs"].items()
            for seed, each in seeds.items()
            for row in zip(*(each["columns"][column].tolist() for column in COLUMNS), strict=True)
        ]
        file = f"{slug(title)}.csv"
        write_csv(folder / "curves" / file, ["experiment", "method", "seed", *COLUMNS], rows)
        if one["candidates"]:
            rows = [[title, *row] for row in one["candidates"]]
            write_csv(folder / "tuning" / file, TUNING.split(), rows)
    settings = {title: one["settings"] for title, one in experiments.items()}
    study = {"format": 1, "name": name, "description": "Made-up curves.", "source": "study.yaml"}
    study |= {"settings": {"experiments": settings, "report": report or {}}, "experiments": records}
    write_json(folder / "study.json", study)
    return folder


@contextmanager
def edit_study(folder):
    """The content of a folder's study.json, which is written back afterwards."""
    study = read_json(folder / "study.json")
    yield study
    write_json(folder / "study.json", study)
