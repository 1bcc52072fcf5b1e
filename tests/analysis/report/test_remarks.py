"""The report's sentences, and which experiments it takes for windows of one."""

from analysis.made_up import experiment, run, write_study

from dstorm.analysis.remarks import findings, warnings
from dstorm.analysis.report.windows import by_window
from dstorm.analysis.results import read_results


def test_published_values_and_failures_keep_their_place_among_three_sentences(tmp_path):
    runs = {
        "A": [run(train_loss=0.3 + seed / 1000) for seed in range(5)],
        "B": [run(train_loss=0.4, stationarity=value) for value in (1e-3, 2e-3, 1e-3, 2e-3, 9)],
        "C": [run([0, 7], "diverged")],
    }
    values = {"A": {"train_loss": 0.3}, "B": {"train_loss": 0.3}}
    published = {"source": "S", "values": values, "bands": {"train_loss": {"relative": 0.1}}}
    study = {"e": experiment(runs, report={"published": published})}
    results = read_results(write_study(tmp_path, study))
    assert findings(results, results.experiments["e"]) == [
        "1 of 2 published values are reproduced; missed: train loss of B.",
        "Train loss: A is lowest, at 0.3020, ahead of B (0.4000) on 5 of 5 seeds.",
        "Runs of C diverged; a wild seed distorts the means of B.",
    ]


def test_only_experiments_that_differ_in_their_window_alone_are_one(tmp_path):
    def one(end, **settings):
        window = {"passes": [0, end]}
        return experiment({"A": [run()]}, window=window, record={"warnings": ["w"]}, **settings)

    study = {"a": one(10), "larger": one(20, agents=5), "b": one(20), "same": one(10)}
    results = read_results(write_study(tmp_path, study))
    groups = by_window(results)
    assert [group.name for group in groups] == ["a / b", "larger", "same"]
    assert groups[0].labels == ["passes 0 to 10", "passes 0 to 20"]
    assert warnings(results) == ["a / b: w", "larger: w", "same: w"]


def test_metrics_with_the_same_leader_and_ties_share_a_sentence(tmp_path):
    runs = {
        label: [run(train_loss=loss, nonzeros_pct=nonzeros)] * 3
        for label, loss, nonzeros in (("A", 0.3, 10), ("B", 0.3, 10), ("C", 0.5, 20))
    }
    results = read_results(write_study(tmp_path, {"e": experiment(runs)}))
    assert findings(results, results.experiments["e"]) == [
        "Train loss and non-zeros (%): A has the best means, but is tied with B, within rounding.",
        "Stationarity and test accuracy (%): A has the best means, but is tied with all the "
        "others, within rounding.",
    ]
