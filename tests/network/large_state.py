"""On two ranks: save a state above 2 GiB, and load it again."""

import sys
from pathlib import Path

import torch

from dstorm.network.transport.world import join
from dstorm.training.storage.checkpoint import Checkpoint, Identity, Snapshot

world = join(2)
x = torch.full((1, 2**28 + 1000), float(world.rank))
x[0, -1] = 7
saved = Snapshot(5, {"x": x}, {}, {}, 0.0, [{"iteration": 0.0}], "running")
checkpoint = Checkpoint(Path(sys.argv[1]), Identity("run", {}, []), 60, world)
checkpoint.save(saved)
world.all_gather(None)
loaded = checkpoint.load(world.agents(2), saved)
print(f"rank {world.rank}: {torch.equal(loaded.state['x'], x)}")
