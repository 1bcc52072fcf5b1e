"""A method is said to lead only if neither its grid nor its seeds could account for that."""

import pytest
from analysis.made_up import experiment, run, write_study

import dstorm
from dstorm.analysis.remarks import findings, warnings
from dstorm.analysis.results import read_results


def grid(label, by_step, chosen):
    return [
        [
            label,
            f"step={step}",
            "finished",
            0.3,
            0.3,
            1e-4,
            nonzeros,
            0.3,
            85,
            True,
            step == chosen,
            False,
        ]
        for step, nonzeros in by_step.items()
    ]


def sparsity_study(folder, rival):
    ends = {"A": 55, "B": 80, "C": 5}
    runs = {
        label: [run(nonzeros_pct=end + s / 10) for s in (0, 1, 2)] for label, end in ends.items()
    }
    candidates = grid("A", {0.9: 56, 1: 55, 1.1: 54}, 1) + grid("B", rival, 0.1)
    return write_study(folder, {"e": experiment(runs, candidates=candidates)})


@pytest.mark.parametrize(
    ("rival", "margin", "places"),
    [({0.01: 99, 0.1: 80, 1: 40}, 40, [2, 3]), ({0.09: 83, 0.1: 80, 0.11: 82}, 2, [3, 3])],
)
def test_a_difference_within_a_grids_gap_is_not_ranked(tmp_path, rival, margin, places):
    table = dstorm.load_results(sparsity_study(tmp_path, rival)).table("margins")
    rows = table[table.metric == "nonzeros_pct"].set_index("method")
    assert list(rows.margin[["A", "B", "C"]]) == [1, margin, 0]
    assert [rows.best_place["B"], rows.worst_place["B"]] == places
    assert (rows.too_close["A"], rows.too_close["C"]) == ("B" * (margin > 25), "")
    said = " ".join(warnings(read_results(tmp_path)))
    assert ("B: the grid is too coarse to rank by non-zeros (%): refine it" in said) == (
        margin > 25
    )


def test_a_lead_is_claimed_only_beyond_the_seeds_spread(tmp_path):
    runs = {
        "A": [run(train_loss=0.30 + 0.1 * seed, nonzeros_pct=10 + seed) for seed in range(3)],
        "B": [run(train_loss=0.51 - 0.1 * seed, nonzeros_pct=20 + seed) for seed in range(3)],
    }
    results = read_results(write_study(tmp_path, {"e": experiment(runs)}))
    assert findings(results, results.experiments["e"])[:2] == [
        "Train loss: A is lowest, at 0.4000, but tied with B, within the spread over seeds.",
        "Non-zeros (%): A is lowest, at 11.00, ahead of B (21.00) on 3 of 3 seeds.",
    ]
