"""Choosing and gathering, when some stored runs are older than a metric or a cost."""

import pandas as pd
from jobs.studies import SYNTHETIC, carry_out, plan_of

from dstorm.jobs import records


def test_a_column_that_a_stored_run_lacks_is_left_empty(tmp_path):
    keys = {"execution": {"fast_paths": False}, "tuning": {"select": "objective"}}
    methods = {"m": {"kind": "dpsgd", "batch": 8, "step": {"grid": [0.01, 0.02]}}}
    plan = carry_out(plan_of(tmp_path, methods=methods, **SYNTHETIC, **keys))
    choice = plan.choose("e", "m")
    older = choice.record.scores[0]
    records.write(older, {k: v for k, v in records.read(older).items() if k != "objective"})
    metrics = plan.train("e", "m", [0])[0].folder / "metrics.csv"
    pd.read_csv(metrics).drop(columns="bytes").to_csv(metrics, index=False)
    choice.result.unlink()
    plan.gather("e").result.unlink()
    carry_out(plan)

    tuning = pd.read_csv(plan.results / "tuning/e.csv")
    assert tuning.objective.isna().tolist() == [True, False]
    assert tuning.chosen.tolist() == [False, True]
    curves = pd.read_csv(plan.results / "curves/e.csv")
    assert curves.bytes.isna().tolist() == (curves.seed == 0).tolist()
