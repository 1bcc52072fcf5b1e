"""Values that differ only by rounding are not ranked: by no mark, place, remark or comparison.

What rounding can do depends on the run's type, so a gap that float32 hides counts in float64.
"""

from dataclasses import replace

import numpy as np
import pytest
from analysis.made_up import experiment, run, write_study
from laws.registries import METRICS as ADDED

from dstorm.analysis.candidates import standings
from dstorm.analysis.leaders import lead
from dstorm.analysis.remarks import lead_sentence, warnings
from dstorm.analysis.results import read_results
from dstorm.analysis.tables.comparisons import ablation_table
from dstorm.analysis.tables.summary import differences_table, summary_table
from dstorm.analysis.tables.sweep_tables import slopes_table
from dstorm.analysis.tables.targets import targets_table
from dstorm.base.quantities import METRICS, OPTIONAL_METRICS

SHOWN = {name: metric for name, metric in METRICS.items() if "classification" in metric.shown_for}
QUANTITIES = SHOWN | {name: OPTIONAL_METRICS[name] for name in ADDED}
del QUANTITIES["train_loss"]  # remarks and margins take the objective in its place
NOISE = {"suboptimality": (-3e-9, 8e-9), "distance": (2e-7, 6e-7), "stationarity": (1e-14, 4e-13)}
"""Where float32 leaves two runs that have both converged."""
NEIGHBOURS = (0.312349, 0.31235)
"""What is stored as these may have been one value, and they are written 0.3123 and 0.3124."""


def study(folder, name, values, dtype):
    """Methods A and B, which end at these values of a metric; and a variant that swaps them."""
    runs = {label: [run() for _ in range(3)] for label in "AB"}
    settings = {"dtype": dtype, "regularizer": {"kind": "l1"}}
    experiments = {title: experiment(runs, **settings) for title in ("base", "variant")}
    results = read_results(write_study(folder, experiments, {"ablation": {"base": "base"}}))
    metric = QUANTITIES[name]
    for one, ends in zip(results.experiments.values(), (values, values[::-1]), strict=True):
        if name in ADDED:
            one.stored.settings["metrics"] = [{"kind": name, "name": name, "better": metric.better}]
            results.settings[one.name] = one.stored.settings
        for label, end in zip("AB", ends, strict=True):
            for seed in one.runs[label]:
                seed.columns[name] = np.array([1.0, *[end] * 10])
            for step, score in zip((1, 2, 3), (ends[0], ends[1], ends[0]), strict=True):
                row = {"method": label, "candidate": f"step={step}", "status": "finished"}
                if label == "B" and one.name == "variant":
                    one.candidates.append(row | {"chosen": step == 2, metric.score_column: score})
    return results


def claims(results, name):
    """For each way of ranking, whether it tells A from B in this metric."""
    metric = QUANTITIES[name]

    def is_marked(table):
        section = table(results).sections[0]
        column = section.header.index(metric.title)
        return any(row[column].mark for row in section.rows)

    base, variant = results.experiments.values()
    return {
        "summary": is_marked(summary_table),
        "differences": is_marked(differences_table),
        "ablation": is_marked(ablation_table),
        "places": any(one.places != (1, 1) for one in standings(base, metric)),
        "margin": any(one.margin not in (0, 1) for one in standings(variant, metric)),
        "remark": "ahead of" in lead_sentence(lead(base, metric), metric),
    }


@pytest.mark.parametrize("name", QUANTITIES)
def test_rounding_ranks_nothing(tmp_path, name):
    results = study(tmp_path, name, NOISE.get(name, NEIGHBOURS), "float32")
    assert [way for way, is_ranked in claims(results, name).items() if is_ranked] == []
    assert not any("too coarse" in warning for warning in warnings(results))


@pytest.mark.parametrize("name", QUANTITIES)
def test_a_real_difference_is_ranked_in_every_way(tmp_path, name):
    assert all(claims(study(tmp_path, name, (0.31, 0.33), "float32"), name).values())


@pytest.mark.parametrize("name", NOISE)
def test_what_float32_hides_counts_in_float64(tmp_path, name):
    assert all(claims(study(tmp_path, name, NOISE[name], "float64"), name).values())


@pytest.mark.parametrize("name", NOISE)
def test_noise_does_not_set_the_default_target(tmp_path, name):
    def level(noise):
        results = study(tmp_path, name, (noise, noise), "float32")
        base = results.experiments["base"]
        options = type(base.options).parse({"target": {"metric": name}})
        results.experiments["base"] = replace(base, options=options)
        return targets_table(results).records[0]["target"]

    assert len(set(map(level, NOISE[name]))) == 1


@pytest.mark.parametrize(("dtype", "points"), [("float32", 2), ("float64", 3)])
def test_no_slope_is_fitted_through_noise(tmp_path, dtype, points):
    experiments = {
        f"n{i}": experiment({"A": [run(stationarity=[1, *[end] * 10])]}, agents=2**i, dtype=dtype)
        for i, end in enumerate((1e-3, 1e-8, 1e-13))
    }
    sweeps = {"s": {"experiments": list(experiments), "setting": "graph.agents"}}
    results = read_results(write_study(tmp_path, experiments, {"sweeps": sweeps}))
    assert slopes_table(results).records[0]["points"] == points
