"""Every table against values worked out by hand."""

import csv

import numpy as np
import pytest
from analysis.made_up import experiment, run, write_study

from dstorm.analysis.draw import draw_tables, terminal_summary
from dstorm.analysis.results import read_results
from dstorm.analysis.tables.summary import summary_table
from dstorm.analysis.tables.table import to_text
from dstorm.base.io.files import read_json, write_json

DIVERGED = run([0, 7], "diverged", train_loss=[0.7, np.nan], objective=[0.7, np.inf])
ALL_ZERO = run(train_loss=0.69, nonzeros_pct=0.2)


def losses(*values):
    return [run(train_loss=value) for value in values]


@pytest.fixture
def tables(tmp_path):
    """Draw a study's tables; then give a CSV's rows that match a filter, or another form's text."""

    def draw(experiments, report=None):
        draw_tables(write_study(tmp_path, experiments, report))

        def read(file, **where):
            text = (tmp_path / "tables" / file).read_text()
            if not file.endswith(".csv"):
                return text
            rows = csv.DictReader(text.splitlines())
            return [row for row in rows if where.items() <= row.items()]

        return read

    return draw


def numbers(row, *columns):
    return pytest.approx([float(row[column]) for column in columns])


def test_a_cell_is_the_mean_in_the_window_and_then_over_seeds(tables):
    runs = [run([0, 10, 20, 30], train_loss=v) for v in ([9, 1, 3, 9], [9, 4, 4, 9])]
    read = tables({"e": experiment({"A": runs}, window={"passes": [5, 10], "iterations": None})})
    (row,) = read("summary.csv")
    assert list(row)[:5] == ["experiment", "method", "seeds", "train_loss", "train_loss_std"]
    assert numbers(row, "seeds", "train_loss", "train_loss_std") == [2, 3, 2**0.5]
    (row,) = read("intervals.csv", metric="train_loss")
    assert numbers(row, "low", "high") == [3 - 12.706205, 3 + 12.706205]


def test_the_best_is_bold_and_the_second_underlined_among_decentralised_methods(tables):
    values = {"A": (0.2, 70), "B": (0.3, 90), "C": (0.30001, 80), "D": (0.4, 60), "Z": (0.1, 99)}
    runs = {k: [run(train_loss=a, test_accuracy_pct=b)] for k, (a, b) in values.items()}
    read = tables({"e": experiment(runs, {"Z": {"kind": "central-sgd"}})})
    rows = [
        line.strip("| ").split(" | ") for line in read("summary.md").splitlines() if "|" in line
    ]
    assert [(row[0], row[2], row[5]) for row in rows[2:]] == [
        ("A", "**0.2000**", "70.00"),
        ("B", "<ins>0.3000</ins>", "**90.00**"),
        ("C", "<ins>0.3000</ins>", "<ins>80.00</ins>"),
        ("D", "0.4000", "60.00"),
        ("Z (centralised)", "0.1000", "99.00"),
    ]
    assert r"A & 1 & \textbf{0.2000}" in read("summary.tex")
    assert r"B & 1 & \underline{0.3000}" in read("summary.tex")


@pytest.mark.parametrize(
    ("options", "kept", "mean", "disclosure"),
    [
        ({}, 4, 1.29 / 4, "(seed 4) fell to the all-zero model; kept in the mean"),
        ({"leave_out_all_zero": True}, 3, 0.2, "(seed 4) fell to the all-zero model; left out"),
        ({"keep_best": 2}, 2, 0.15, "(seeds 0, 4) fell outside the best 2"),
    ],
)
def test_no_run_is_left_out_silently(tables, options, kept, mean, disclosure):
    runs = [*losses(0.3, 0.1, 0.2), DIVERGED, ALL_ZERO]
    read = tables({"e": experiment({"A": runs, "B": losses(1)}, report=options)})
    assert numbers(read("summary.csv")[0], "seeds", "train_loss") == [kept, mean]
    assert numbers(read("runs.csv")[0], "runs", "diverged", "all_zero", "kept") == [5, 1, 1, kept]
    for file in ("summary.md", "summary.tex", "intervals.md", "differences.md", "targets.md"):
        assert disclosure in read(file)
        assert "A: 1 of 5 runs (seed 3) diverged" in read(file)
    assert disclosure in read("summary.csv")[0]["note"]


def test_a_sparse_model_that_has_learnt_is_not_all_zero(tables):
    read = tables({"e": experiment({"A": [run(train_loss=0.3, nonzeros_pct=0.2)]})})
    assert read("runs.csv")[0]["all_zero"] == "0"


def test_a_missing_value_says_why(tables):
    runs = {"A": [DIVERGED], "B": [run([0, 10])], "C": [run(objective=np.inf)] * 2, "D": [run()]}
    regression = {"data": {"task": "regression", "classes": [], "class_counts": []}}
    read = tables(
        {
            "e": experiment(runs, window={"iterations": [50, 100]}),
            "f": experiment({"A": None}, report={"not_run": "no data at hand"}),
            "g": experiment({"R": [run(test_accuracy_pct=np.nan)]}, record=regression),
        }
    )
    notes = {row["method"]: row["note"] for row in read("intervals.csv", metric="objective")}
    assert [notes[label] for label in "ABCD"] == [
        "diverged",
        "no record in window",
        "not finite in 2 of 2",
        "one seed",
    ]
    text = read("summary.md")
    assert "| A | 0 of 1 | *diverged* |" in text
    assert "Not run: no data at hand." in text
    assert "Non-zeros (%) | Test loss |" in text
    assert "nan" not in text
    assert "no accuracy in regression" in read("summary.csv", method="R")[0]["note"]


@pytest.mark.parametrize(
    ("options", "method", "sign"), [({}, "B", 1), ({"baseline": "B"}, "A", -1)]
)
def test_differences_use_the_seeds_that_both_kept(tables, options, method, sign):
    runs = {"A": [*losses(1, 5), DIVERGED, *losses(9)], "B": losses(2, 8, 100, 11)}
    read = tables({"e": experiment(runs, report=options)})
    (row,) = read("differences.csv", metric="train_loss")
    assert row["method"] == method
    assert numbers(row, "seeds", "mean", "std") == [3, 2 * sign, 1]


def test_the_cost_of_a_target_is_read_at_the_first_record_that_meets_it(tables):
    accuracies = [[50, 80, 70, 90], [50, 60, 70, 85], [50, 60, 60, 60]]
    runs = [run([0, 10, 20, 30], test_accuracy_pct=values) for values in accuracies]
    target = {"target": {"metric": "test_accuracy_pct", "value": 80}}
    read = tables({"e": experiment({"A": runs, "B": runs[2:]}, report=target)})
    costs = {row["cost"]: float(row["mean"]) for row in read("targets.csv", method="A")}
    assert (costs["passes"], costs["rounds"], costs["bytes"]) == (10, 40, 20000)
    assert "| A | 2 of 3 |" in read("targets.md")
    assert "| B | 0 of 1 | *not reached* |" in read("targets.md")


@pytest.mark.parametrize(("metric", "level"), [("train_loss", 0.1), ("stationarity", 1e-9)])
def test_the_default_target_is_nine_tenths_of_the_way_to_the_best(tables, metric, level):
    runs = {k: [run([0, 10], **{metric: [1, end]})] for k, end in {"A": 0.5, "B": 1e-10}.items()}
    read = tables({"e": experiment(runs, dtype="float64", report={"target": {"metric": metric}})})
    assert float(read("targets.csv")[0]["target"]) == level


@pytest.mark.parametrize(
    ("band", "inside", "outside"),
    [
        ({"absolute": 0.003}, (0.3278, 0.3338), (0.3277, 0.3339)),
        ({"relative": 0.1}, (0.298, 0.363), (0.297, 0.364)),
        ({"factor": 3}, (0.111, 0.992), (0.110, 0.993)),
    ],
)
def test_a_published_value_is_reproduced_only_within_its_band(tables, band, inside, outside):
    runs = {str(mean): losses(mean) for mean in (*inside, *outside)}
    runs |= {"excepted": losses(5), "diverged": [DIVERGED]}
    published = {
        "source": "A paper",
        "values": {label: {"train_loss": 0.3308} for label in runs},
        "bands": {"train_loss": band},
        "exceptions": {"excepted": {"train_loss": {"absolute": 5}}},
    }
    report = {"published": published}
    read = tables(
        {"e": experiment(runs, report=report), "f": experiment(dict.fromkeys(runs), report=report)}
    )
    verdicts = [row["verdict"] for row in read("published.csv")]
    assert verdicts[:6] == ["reproduced"] * 2 + ["missed"] * 2 + ["reproduced", "missed"]
    assert verdicts[6:] == ["not run"] * 6
    assert "3 of 6 cells are reproduced.\n- Source: A paper." in read("published.md")


def test_an_ablation_compares_over_shared_seeds(tables):
    experiments = {
        "base": experiment({"A": losses(1, 2, 30), "B": losses(1)}),
        "variant": experiment({"A": losses(2, 5), "new": losses(1)}),
        "later": experiment({"A": None}),
    }
    read = tables(experiments, {"ablation": {"base": "base"}})
    changed, new = read("ablation.csv", metric="train_loss")
    assert numbers(changed, "seeds", "base_mean", "variant_mean", "mean") == [2, 1.5, 3.5, 2]
    assert new["note"] == "not in base"
    assert "## later\n\n- Not run" in read("ablation.md")


def test_a_sweep_across_experiments_fits_only_its_complete_points(tables):
    def reaching(k):
        return run([0, k, 999], stationarity=[1, 0.01, 0.01])

    experiments = {f"n{n}": experiment({"A": [reaching(640 // n)]}, agents=n) for n in (4, 1, 2)}
    experiments["n8"] = experiment({"A": [reaching(1), run(stationarity=1)]}, agents=8)
    experiments["n16"] = experiment({"A": [reaching(1), DIVERGED]}, agents=16)
    experiments["n32"] = experiment({"A": None}, agents=32)
    sweep = {"experiments": list(experiments), "setting": "graph.agents", "target": 0.1}
    read = tables(experiments, {"sweeps": {"s": sweep | {"cost": "rounds", "reference_slope": -1}}})
    assert [(row["value"], float(row["mean"]), row["fitted"]) for row in read("sweeps.csv")] == [
        ("1", 1280, "True"),
        ("2", 640, "True"),
        ("4", 320, "True"),
        ("8", 2, "False"),
        ("16", 2, "False"),
    ]
    assert numbers(read("slopes.csv")[0], "points", "slope", "low", "high") == [3, -1, -1, -1]
    assert "n32 was not run" in read("slopes.md")


@pytest.mark.parametrize(("over", "first"), [("window", 1), ("run", 2.5)])
def test_a_sweep_across_one_experiments_methods(tables, over, first):
    kinds = {f"b{batch}": {"kind": "dsgt", "batch": batch} for batch in (1, 4)}
    runs = {f"b{b}": [run([0, 1, 2], stationarity=np.array([3, 2, 1]) / b**0.5)] for b in (1, 4)}
    sweep = {"experiments": ["e"], "setting": "method.batch", "over": over}
    read = tables({"e": experiment(runs, kinds)}, {"sweeps": {"s": sweep}})
    assert [float(row["mean"]) for row in read("sweeps.csv", line="dsgt")] == [first, first / 2]
    assert float(read("slopes.csv")[0]["slope"]) == -0.5


def test_options_follow_the_study_file_and_the_window_follows_the_curves(tables, tmp_path):
    one = experiment({"A": losses(1, 3)}, record={"warnings": ["step at the edge"]})
    one["settings"] = one["settings"] | {"report": {"keep_best": 1}, "window": {"passes": [90, 99]}}
    assert float(tables({"e": one})("summary.csv")[0]["train_loss"]) == 1
    text = terminal_summary(tmp_path)
    assert "Warning: e: step at the edge" in text
    assert "before the study's window changed" in text
    assert "1.0000" in text
    assert str(tmp_path / "report.html") in text


@pytest.mark.parametrize("width", [50, 80, 200])
def test_the_terminal_table_keeps_every_cell_within_the_width(tmp_path, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    write_study(tmp_path, {"e": experiment({"A long name": losses(1, 2), "B": losses(3, 5)})})
    table = summary_table(read_results(tmp_path))
    lines = to_text(table).splitlines()
    assert max(map(len, lines)) <= width
    rows = [line for line in lines if line.startswith("B ")]
    assert (len(rows) == 1) == (width == 200)
    shown = [word for row in rows for word in row.split()[1:]]
    assert shown == [word for cell in table.sections[0].rows[1][1:] for word in cell.text.split()]


def test_bytes_have_units_for_people_and_none_in_the_csv(tables):
    runs = {"A": [run([0, 10], train_loss=[1, 0], bytes=[0, 999_900])]}
    read = tables({"e": experiment(runs, window={"bytes": [500, 1_234_500]})})
    assert "Window: 500 B to 1.2345 MB sent by each agent." in read("summary.md")
    assert "| 1 MB (one seed) |" in read("targets.md")
    assert numbers(read("targets.csv", cost="bytes")[0], "mean") == [999_900]


def test_stale_tables_go_and_a_users_own_stay(tables, tmp_path):
    (tmp_path / "tables").mkdir()
    for name in ("ablation.md", "mine.md"):
        (tmp_path / "tables" / name).write_text("old")
    assert tables({"e": experiment({"A": [run()]})})("mine.md") == "old"
    assert not (tmp_path / "tables" / "ablation.md").exists()


def test_an_experiment_that_left_the_study_file_is_shown_with_a_warning(tmp_path):
    path = write_study(tmp_path, {"e": experiment({"A": losses(1)})}) / "study.json"
    write_json(path, read_json(path) | {"settings": {"experiments": {}}})
    assert "1.0000" in terminal_summary(tmp_path)
    assert "Warning: e: the study file no longer has" in terminal_summary(tmp_path)


@pytest.mark.parametrize("apart", [1, 1500])
def test_the_cost_of_a_target_says_how_coarse_the_records_are(tables, apart):
    runs = {"A": [run([0, apart], train_loss=[1, 0])]}
    text = tables({"e": experiment(runs, record_every=apart)})("targets.md")
    assert ("Records are 1,500 iterations apart" in text) == ("Records are" in text) == (apart > 1)
