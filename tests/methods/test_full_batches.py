"""Every method takes `batch: full`, and scales its steps as its schedule says."""

import pytest
import torch
from support import VARIANTS
from torch import nn
from training.plain import descend, flat, shards


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.slow
def test_every_method_takes_full_batches_and_every_schedule(name):
    """On shards of one repeated sample, any batch is the whole shard."""
    data = [(x[:1].double().expand(96, -1), y[:1].expand(96)) for x, y in shards()]
    model = nn.Sequential(nn.Linear(6, 3)).double()

    def run(**changes):
        return flat(descend(model, data, method=VARIANTS[name] | changes, iterations=4).model)

    full = run(batch="full")
    torch.testing.assert_close(full, run())
    if "step" in VARIANTS[name]:
        cut = {"kind": "steps", "at": 1e-9, "factor": 0.5}
        constant, halved = run(schedule="constant"), run(schedule=cut | {"warmup": 2})
        assert not torch.equal(constant, halved)
        step = VARIANTS[name]["step"]  # a warm-up of 2 and that cut halve every step
        torch.testing.assert_close(halved, run(schedule="constant", step=step / 2))
