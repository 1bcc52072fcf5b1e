"""On each rank: each kind of link, unbroken and through a checkpoint, and the bytes on the wire.

With `stop`, it leaves checkpoints half way. Otherwise it goes on from those.
"""

import json
import os
import signal
import sys
from pathlib import Path

import lasso
from lasso import CASES, DIGING, FAILING, STORM, TOP, graph, solve
from spy import Spy

from dstorm.base.errors import Interrupted
from dstorm.network.transport.world import join
from dstorm.training.loop import Loop

sys.path.insert(0, str(Path(__file__).parents[1]))
from tasks import build_task

folder, stops, world = Path(sys.argv[1]), "stop" in sys.argv, join()
KINDS = {"top_k": {"share": 0.2}, "rand_k": {"share": 0.2}, "qsgd": {}, "sign": {}, "half": {}}
COMPRESSED = {
    kind: {"compression": {"kind": kind, **settings}, "consensus_step": 0.1}
    for kind, settings in KINDS.items()
}
TIMED = {"latency_ms": 5, "gradient_ms": 1, "stragglers": {"probability": 0.2, "slowdown": 9}}
cases = CASES | {
    "matchings": graph("random_matching") | {"network": COMPRESSED["rand_k"] | {"offline": 0.2}},
    "qsgd": graph("one_peer_exponential") | {"network": COMPRESSED["qsgd"] | {"repeats": 2}},
    "sign": {"network": COMPRESSED["sign"] | TIMED, "method": STORM | {"batch": 4}},
    "timed": {"network": TIMED},
    "by speed": {"network": TOP | {"activity": "by_speed", "gradient_ms": [1, 1, 2, 3] * 2}},
    "attacked": {"network": {"attack": {"kind": "alie", "agents": 3}, "aggregation": "median"}},
    "push-pull": graph("directed_exponential")
    | {"method": DIGING | {"kind": "push-pull"}, "network": TOP | FAILING},
}
step, steps = Loop.step, []


def counted(loop):
    steps.append(None)
    if stops and len(steps) == 3:
        os.kill(os.getpid(), signal.SIGTERM)
    return step(loop)


def outcome(result):
    history = result.history.drop(columns="seconds").to_numpy().tolist()
    return {"history": history, "weights": result.model.weight.tolist()}


report = {"unbroken": {name: outcome(solve(12, **case)) for name, case in cases.items()}}
Loop.step, report["resumed"] = counted, {}
for name, case in cases.items():
    steps.clear()
    try:
        result = solve(12, checkpoint=folder / f"{name}.checkpoint", **case)
        report["resumed"][name] = outcome(result) | {"steps": len(steps)}
    except Interrupted:
        assert stops
Loop.step, report["wire"] = step, {}

# With one agent on each rank, every message crosses ranks.
for name, network in COMPRESSED.items() if world.size > 1 else ():
    spy = Spy(world)
    task = build_task(
        lasso.model(),
        lasso.shards(world.size),
        {"kind": "ring", "agents": world.size},
        STORM,
        "none",
        iterations=99,
        loss="mse",
        network=network,
        world=spy,
    )
    loop = Loop(task)
    loop.begin()
    for _ in range(5):
        loop.step()
    report["wire"][name] = [spy.sent, loop.network.counts["bytes"]]
(folder / f"{world.rank}.json").write_text(json.dumps(report))
