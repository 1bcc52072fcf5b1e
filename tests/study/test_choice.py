import math

from dstorm.study.choice import best_few, choose, edges_of_grid, pareto_front


def score(stationarity, accuracy, objective=1.0, loss=1.0, status="finished", iterations=9):
    return {
        "stationarity": stationarity,
        "validation_accuracy_pct": accuracy,
        "validation_loss": loss,
        "objective": objective,
        "status": status,
        "iterations": iterations,
    }


SCORES = [
    score(1e-9, 50.0),  # stationary, since it fell to zero
    score(1e-4, 84.6),
    score(1e-3, 85.0),
    score(1e-2, 84.9, objective=0.5),
    score(1e-5, 84.4),
    score(0.0, 99.0, objective=0.0, status="diverged"),
]


def test_the_front_holds_what_nothing_beats_in_both():
    assert pareto_front(SCORES) == [0, 1, 2, 4]


def test_the_default_is_the_least_stationarity_within_half_a_point():
    assert choose(SCORES, "pareto") == 1


def test_selecting_by_objective_skips_the_diverged():
    assert choose(SCORES, "objective") == 3


def test_a_regression_is_judged_by_its_loss():
    pairs = [(1e-3, 2.0), (1e-4, 2.005), (1e-5, 2.1)]
    assert choose([score(s, math.nan, loss=loss) for s, loss in pairs], "pareto") == 1


def test_when_all_diverge_the_longest_lived_is_taken():
    scores = [score(math.nan, 0, status="diverged", iterations=k) for k in (100, 300, 200)]
    assert choose(scores, "pareto") == 1


def test_only_the_ends_of_numeric_grids_are_edges():
    axes = {"step": [1, 10, 0.1], "batch": [8, 16, 32], "estimator": ["v2", "v1-sg"], "k0": [3]}
    values = {"step": 10, "batch": 16, "estimator": "v2", "k0": 3}
    assert edges_of_grid(values, axes) == ["step = 10 is the largest of its grid"]
    least = edges_of_grid({"k0": 1, "step": 1.0}, {"k0": [1, 8], "step": [1.0, 8.0]})
    assert least == ["step = 1 is the smallest of its grid"]


def test_finalists_are_the_choice_and_then_the_choice_among_the_rest():
    assert best_few(SCORES, 3, "pareto") == [1, 2, 4]
    assert best_few(SCORES, 9, "objective")[::5] == [3, 5]
