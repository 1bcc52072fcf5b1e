"""Paired comparisons, wild seeds and ties, against values worked out by hand or by SciPy."""

import numpy as np
import pytest
from analysis.made_up import experiment, run, write_study
from scipy import stats

import dstorm
from dstorm.analysis.leaders import lead
from dstorm.analysis.paired import compare, wild_seeds
from dstorm.analysis.results import read_results
from dstorm.analysis.statistics import Rounding, Sample
from dstorm.analysis.tables.summary import differences_table, summary_table
from dstorm.base.quantities import METRICS

LOSS = METRICS["train_loss"]
STATIONARITY = METRICS["stationarity"]
ACCURACY = METRICS["test_accuracy_pct"]
EXACT = Rounding(share=0, floor=0)


def sample(values):
    return Sample(dict(enumerate(map(float, values))))


def test_a_ratio_is_the_geometric_mean_with_students_interval_in_logs():
    own, other = np.array([1e-5, 4e-3, 2e-4]), np.array([4e-5, 2e-2, 7e-4])
    found = compare(sample(own), sample(other), STATIONARITY, EXACT)
    interval = np.exp(stats.ttest_rel(np.log(own), np.log(other)).confidence_interval())
    assert found.ratio.mean == pytest.approx(stats.gmean(own / other))
    assert [found.ratio.low, found.ratio.high] == pytest.approx(interval)
    assert found.is_better
    assert not found.change.excludes_zero


@pytest.mark.parametrize("metric", [LOSS, ACCURACY])
@pytest.mark.parametrize(("won", "lost"), [(5, 0), (6, 0), (8, 2), (9, 1), (1, 9)])
def test_the_sign_test_decides_where_one_seed_swamps_the_t_test(metric, won, lost):
    gains = np.array([50] + [0.1] * (won - 1) + [-0.1] * lost)
    own = 60 + gains if metric.higher_is_better else 60 - gains
    found = compare(sample(own), sample([60] * len(own)), metric, EXACT)
    assert (found.won, found.lost) == (won, lost)
    is_significant = stats.binomtest(won, won + lost).pvalue < 0.05
    assert found.is_better == (is_significant and won > lost)
    assert found.is_worse == (is_significant and won < lost)


def test_residuals_below_the_rounding_floor_win_no_seed():
    found = compare(sample([0] * 8), sample([1e-20] * 8), STATIONARITY, Rounding(0, floor=1e-12))
    assert (found.ratio.mean, found.won, found.lost, found.is_significant) == (1, 0, 0, False)


@pytest.mark.parametrize(
    ("metric", "values", "wild"),
    [
        (STATIONARITY, [1, 2, 900, 3, 2], [2]),
        (STATIONARITY, [1, 2, 900, 3], []),  # too few to say what is usual
        (STATIONARITY, [1, 2, 20, 3, 2], []),
        (STATIONARITY, [900, 1, 2, 3, 2, 1, 2, 3, 2, 800], [0, 9]),
        (STATIONARITY, [900, 1, 2, 3, 2, 1, 2, 3, 700, 800], []),
        (ACCURACY, [85, 85, 85, 85, 60], [4]),
        (ACCURACY, [85, 85, 85, 85, 84.9], []),  # far from the others, but of no consequence
    ],
)
def test_a_wild_seed_is_rare_far_from_the_rest_and_of_consequence(metric, values, wild):
    assert wild_seeds(sample(values), metric, EXACT) == wild


def test_a_wild_seed_is_named_and_does_not_hide_a_lead_on_every_seed(tmp_path):
    own = np.linspace(6e-6, 7e-6, 10)
    other = [*(4 * own[:9]), 0.67]
    runs = {"A": [run(stationarity=v) for v in own], "B": [run(stationarity=v) for v in other]}
    results = read_results(write_study(tmp_path, {"e": experiment(runs)}))
    found = lead(results.experiments["e"], STATIONARITY)
    assert (found.best, found.behind, found.against["B"].won) == (["A"], ["B"], 10)
    note = "B: seed 9 is wild, with stationarity 6.70e-1 where the others have 2.40e-5 to 2.76e-5"
    assert note in summary_table(results).sections[0].notes[-1]
    summary = dstorm.load_results(tmp_path).table("summary")
    assert list(summary.best_in) == ["stationarity", ""]
    assert list(summary.wild_seeds) == ["", "9"]
    table = differences_table(results)
    (record,) = (one for one in table.records if one["metric"] == "stationarity")
    assert (record["seeds_won"], record["seeds_lost"], record["significant"]) == (0, 10, True)
    assert record["low"] < 0 < record["high"]
    (cell,) = (cell for cell in table.sections[0].rows[0] if cell.mark == "bold")
    assert cell.text == f"× {stats.gmean(other / own):.3g}"
    assert cell.detail.endswith("won 0 of 10")


def test_the_summary_marks_the_leader_with_all_that_are_tied_for_any_reason(tmp_path):
    losses = {
        "leader": [0.30, 0.31, 0.32],
        "rounding": [0.30001, 0.31001, 0.32001],
        "seeds": [0.36, 0.29, 0.31],
        "grid": [0.35, 0.36, 0.37],
        "behind": [0.34, 0.35, 0.36],
    }
    runs = {label: [run(train_loss=v) for v in values] for label, values in losses.items()}
    candidates = [
        ["grid", f"step={step}", "finished", loss, 0.3, 1e-4, 5, 0.3, 85, True, step == 2, False]
        for step, loss in {1: 0.5, 2: 0.36, 4: 0.6}.items()
    ]
    results = read_results(write_study(tmp_path, {"e": experiment(runs, candidates=candidates)}))
    found = lead(results.experiments["e"], LOSS)
    assert found.tied == {reason: reason for reason in ("rounding", "seeds", "grid")}
    (section,) = summary_table(results).sections
    marks = [row[section.header.index(LOSS.title)].mark for row in section.rows]
    assert marks == ["bold", "bold", "bold", "bold", ""]
