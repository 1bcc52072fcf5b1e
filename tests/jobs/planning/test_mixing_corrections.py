"""Which stored runs mixed in another way than they do now."""

from jobs.studies import plan_of

from dstorm.jobs.planning.corrections import mixing

OWN = """
import dstorm

class Mixes(dstorm.Method):
    def init(self, x, problem, network):
        return {"x": x}

    def update(self, state, k, problem, network):
        return {"x": network.mix(state["x"])}

class Pulls(Mixes):
    def update(self, state, k, problem, network):
        return {"x": network.pull(state["x"])}
"""
PUSH_PULL = {"kind": "push-pull", "step": 0.1}
METHODS = {
    "inherits": PUSH_PULL,
    "half": PUSH_PULL | {"compression": "half"},
    "none": PUSH_PULL | {"compression": "none"},
    "own step": {"kind": "sgp", "step": 0.1, "compression": "half", "consensus_step": 0.2},
    "central": {"kind": "central-sgd", "step": 0.1, "compression": "none"},
    "mixes": {"kind": "own.py:Mixes"},
    "pulls": {"kind": "own.py:Pulls"},
}


def affected(affects, folder, **network):
    (folder / "own.py").write_text(OWN)
    plan = plan_of(folder, methods=METHODS, network=network, seeds=1)
    runs = [job for job in plan.jobs.values() if job.is_run()]
    return {job.record.label for job in runs if affects(job.record, job.folder)}


def test_only_compressed_pulls_run_again(tmp_path):
    affects = mixing.pulled_compressed
    assert affected(affects, tmp_path) == {"half"}
    assert affected(affects, tmp_path, compression="half") == {"inherits", "half", "pulls"}


def test_only_compressed_pushes_over_failing_one_way_links_run_again(tmp_path):
    methods = {label: METHODS[label] for label in ("inherits", "none", "own step", "central")}
    for kind, wanted in {"directed_ring": {"own step"}, "ring": set()}.items():
        graph = {"kind": kind, "agents": 4}
        plan = plan_of(tmp_path, methods=methods, graph=graph, network={"offline": 0.1})
        stored = plan.graph("e")
        stored.write_settings()
        stored.record.perform(stored.folder)
        runs = [job for job in plan.jobs.values() if job.is_run()]
        found = [job for job in runs if mixing.pushed_lagging_copies(job.record, job.folder)]
        assert {job.record.label for job in found} == wanted


def test_only_runs_that_missed_a_lone_consensus_step_run_again(tmp_path):
    affects = mixing.missed_consensus_step
    assert affected(affects, tmp_path, consensus_step=0.5) == {"half", "none"}
    assert not affected(affects, tmp_path, consensus_step=0.5, compression="half")
    assert not affected(affects, tmp_path)
