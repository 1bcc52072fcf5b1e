"""How many jobs a study's runs are grouped into."""

from collections import Counter

import pytest
from jobs.studies import FIXED, SYNTHETIC, plan_of

from dstorm.jobs.planning.run_groups import group_locally, group_runs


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


@pytest.mark.parametrize(
    ("changes", "cores", "sizes"),
    [
        ({"seeds": 9}, 2, [5, 4]),
        ({"seeds": 9}, 16, [1] * 9),
        ({"seeds": 120}, 2, [30] * 4),
        ({"seeds": 8, "execution": {"runs_per_job": 3}}, 2, [2] * 4),
        ({"seeds": 4, "execution": {"runs_per_job": 100}}, 2, [2, 2]),
        ({"seeds": 4, "execution": {"threads": 2}}, 2, [1] * 4),
        ({"seeds": 4, "budget": {"iterations": 10**5}}, 2, [1] * 4),
    ],
)
def test_on_one_machine_short_runs_share_jobs_that_fill_every_core(tmp_path, changes, cores, sizes):
    plan = plan_of(tmp_path, methods={"m": FIXED}, **SYNTHETIC, **changes)
    groups = group_locally([*plan.jobs.values()], plan.runs, cores, invocation_id="id")
    runs = [job for job in plan.jobs.values() if job.is_run()]
    assert [*Counter(groups.get(job.folder, job).folder for job in runs).values()] == sizes
