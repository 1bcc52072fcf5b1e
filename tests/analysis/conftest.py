"""A drawn study that the tests of tables, figures and the report share."""

import numpy as np
import pytest
from analysis.made_up import AWKWARD, TITLE, experiment, run, write_study

from dstorm.analysis.draw import redraw


@pytest.fixture(scope="session")
def awkward_results(tmp_path_factory):
    """A drawn study with every kind of output, whose names look like markup of every kind."""
    runs = {
        label: [run(train_loss=np.linspace(0.7, 0.1 * (i + seed + 1), 11)) for seed in (0, 1)]
        for i, label in enumerate(AWKWARD)
    }
    runs["Fails"] = [run([0, 7], "diverged", train_loss=[0.7, np.nan])]
    kinds = {label: {"kind": "dsgt", "batch": 2**i} for i, label in enumerate(runs)}
    candidates = [
        [AWKWARD[0], "step=10", "diverged", *[np.nan] * 6, False, False, True],
        [AWKWARD[0], "step=1", "finished", 0.3, 0.3, 1e-3, 5, 0.3, 85, True, True, False],
        [AWKWARD[0], "step=0.1", "finished", 0.4, 0.4, 1e-4, 5, 0.4, 80, True, False, False],
        [AWKWARD[0], "step=0.01", "finished", 0.5, 0.5, 1e-2, 5, 0.5, 76, False, False, True],
    ]
    values = {label: {"train_loss": 0.3} for label in runs}
    published = {"source": TITLE, "values": values, "bands": {"train_loss": {"relative": 0.1}}}
    record = {
        "data": {"classes": AWKWARD[:2], "notes": AWKWARD},
        "graph": {"names": AWKWARD[:4]},
        "partition": {"names": AWKWARD[:4]},
        "warnings": AWKWARD[:1],
    }
    experiments = {
        TITLE: experiment(runs, kinds, 4, candidates, record, report={"published": published}),
        "variant": experiment({AWKWARD[1]: [run(), run()]}),
        "absent": experiment({"A": None}, report={"not_run": AWKWARD[2]}),
    }
    sweep = {"experiments": [TITLE], "setting": "method.batch", "reference_slope": 1}
    report = {"ablation": {"base": TITLE}, "sweeps": {TITLE: sweep}}
    folder = write_study(tmp_path_factory.mktemp("results"), experiments, report, name=TITLE)
    redraw(folder)
    return folder
