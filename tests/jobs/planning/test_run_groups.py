"""How many cluster jobs a study's runs are grouped into."""

import pytest
from jobs.studies import FIXED, plan_of

from dstorm.jobs.planning.run_groups import group_runs


@pytest.mark.parametrize(
    ("changes", "jobs"),
    [
        ({"seeds": 40}, 2),
        ({"seeds": 40, "budget": {"iterations": 10**5}}, 40),
        ({"seeds": 40, "budget": {"iterations": 10**5}, "execution": {"runs_per_job": 16}}, 3),
        ({"seeds": 40, "execution": {"runs_per_job": 1}}, 40),
        ({"seeds": 1000, "budget": {"iterations": 10**5}}, 100),
    ],
)
@pytest.mark.slow
def test_short_or_many_runs_share_cluster_jobs(tmp_path, changes, jobs):
    plan = plan_of(tmp_path, methods={"m": FIXED}, **changes)
    runs = [job for job in plan.jobs.values() if job.is_run()]
    groups = group_runs(runs, plan.runs, at_once=100, invocation_id="id")
    assert len({groups.get(job.folder, job).folder for job in runs}) == jobs
    assert all(job.result in groups[job.folder].record.results for job in runs if groups)
