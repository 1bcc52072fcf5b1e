import os
import re

import pytest
from support import BIN, ROOT, call

import dstorm


@pytest.mark.slow
@pytest.mark.xdist_group("tutorial")
def test_the_tutorial_runs_as_it_is_written(tmp_path):
    text = (ROOT / "docs/tutorial.md").read_text("utf-8")
    path = {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    for before, kind, block in re.findall(r"(.*?)```(\w+)\n(.*?)```", text, re.DOTALL):
        if kind == "sh":
            call("sh", "-ec", block, cwd=tmp_path, env=path)
        else:
            (tmp_path / re.findall(r"this as `(.+?)`", before)[-1]).write_text(block, "utf-8")
    for name in ("paper.pdf", "results/tutorial/figures/main.pdf"):
        assert (tmp_path / name).read_bytes().startswith(b"%PDF")
    results = dstorm.load_results(tmp_path / "results/tutorial")
    assert len(results.runs) == 2 * 3 * 3
    assert results.runs.test_accuracy_pct.min() > 90
    assert results.tuning.final_objective.count() == 2 * 3 * 2
