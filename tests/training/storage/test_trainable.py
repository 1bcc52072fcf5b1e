"""`save: trainable`, and checkpoints that hold nothing twice."""

import pytest
import torch
from jobs.studies import run_to_tables
from safetensors.torch import load_file, save_file
from support import experiment, metrics, write_study
from torch import nn
from training.plain import descend, shards

import dstorm
from dstorm import DstormError
from dstorm.study.load import load_study

OWN = """
import dstorm
from torch import nn

class Adapted(dstorm.Model):
    def build(self, shape, outputs):
        base = nn.Linear(shape[0], 50).requires_grad_(False)
        return nn.Sequential(base, nn.BatchNorm1d(50, affine=False), nn.Linear(50, outputs))

class Lora(dstorm.Model):
    def build(self, shape, outputs):
        import peft

        base = nn.Sequential(nn.Linear(shape[0], 5), nn.Linear(5, outputs))
        return peft.get_peft_model(base, peft.LoraConfig(r=2, target_modules=["0"]))
"""
TRAINED = {"1.running_mean", "1.running_var", "1.num_batches_tracked", "2.weight", "2.bias"}


def ran(folder, model="Adapted", **changes):
    """The folder of a study's one run. Its seed is not 0, since the base is drawn at random."""
    (folder / "own.py").write_text(OWN)
    settings = experiment(
        data={"synthetic": {"kind": "least_squares", "features": 3}}, seeds=[3], regularizer=None,
        model=f"own.py:{model}", batch_norm="local", budget={"iterations": 2},
        methods={"m": {"kind": "dpsgd", "batch": 8, "step": 0.01}}, execution={"fast_paths": False},
    )  # fmt: skip
    file = load_study([write_study(folder, {"e": settings | changes})])
    return run_to_tables(file, folder / "results").gather("e").needs[-1].folder


def test_the_trained_part_loads_as_the_whole_model_and_only_on_its_base(tmp_path):
    whole, part = ran(tmp_path), ran(tmp_path, save="trainable")
    assert load_file(part / "model.safetensors").keys() == TRAINED
    wanted = load_file(whole / "model.safetensors")
    torch.testing.assert_close(dstorm.load_model(part).state_dict(), wanted, rtol=0, atol=0)

    again = ran(tmp_path, save="trainable", start={"file": str(part)})
    assert metrics(again).train_loss[0] == pytest.approx(metrics(part).train_loss.iloc[-1], 1e-5)
    with pytest.raises(DstormError, match="on other frozen weights"):
        ran(tmp_path, seeds=[4], start={"file": str(part)})

    save_file(wanted | {"0.bias": torch.ones(50)}, tmp_path / "other.safetensors")
    with pytest.raises(DstormError, match="`save: trainable` would lose them"):
        ran(tmp_path, save="trainable", start={"file": "other.safetensors"})


@pytest.mark.slow
def test_peft_loads_a_saved_adapter(tmp_path):
    peft = pytest.importorskip("peft")
    run = ran(tmp_path, "Lora", save="trainable")
    assert all("lora_" in name for name in load_file(run / "model.safetensors"))
    trained = dstorm.load_model(run)
    trained.save_pretrained(tmp_path / "adapter")
    inputs = torch.randn(4, 3)
    wanted = trained(inputs)
    base = trained.unload()
    assert not torch.equal(base(inputs), wanted)
    assert torch.equal(peft.PeftModel.from_pretrained(base, tmp_path / "adapter")(inputs), wanted)


@pytest.mark.parametrize("save", [None, "trainable"])
def test_the_trained_model_shares_the_frozen_weights_only_if_asked(save, monkeypatch):
    monkeypatch.setattr("dstorm.problem.module_state.LARGE_BASE_BYTES", 0)
    model = nn.Sequential(nn.Linear(6, 4).requires_grad_(False), nn.Linear(4, 3))
    trained = descend(model, shards(), save=save).model
    assert (trained[0].weight.data_ptr() == model[0].weight.data_ptr()) == bool(save)
    assert torch.equal(trained[0].weight, model[0].weight)
    assert not torch.equal(trained[1].weight, model[1].weight)


class Twice(dstorm.Method):
    def init(self, x, problem, network):
        return {"x": x, "same": x}

    def update(self, state, k, problem, network):
        x = problem.prox(state["same"] - problem.gradient(state["x"], problem.draw(4)), 1.0)
        return {"x": x, "same": x}


def test_a_checkpoint_holds_no_frozen_weight_and_each_tensor_once(tmp_path):
    model = nn.Sequential(nn.Linear(6, 4).requires_grad_(False), nn.Linear(4, 3))
    path = tmp_path / "checkpoint"
    descend(model, shards(), method=Twice(batch=4), iterations=2, checkpoint=path)
    stored = load_file(path)
    assert (stored.keys(), stored["state.x"].shape) == ({"state.x", "history"}, (2, 15))
    resumed, unbroken = (
        descend(model, shards(), method=Twice(batch=4), iterations=4, checkpoint=given).model
        for given in (path, None)
    )
    assert torch.equal(resumed[1].weight, unbroken[1].weight)


def test_a_resumed_run_sends_the_data_through_the_module_for_its_last_record_alone(tmp_path):
    class Counting(nn.Linear):
        def forward(self, inputs):
            sizes.append(len(inputs))
            return super().forward(inputs)

    sizes = []
    model = Counting(6, 3)
    method = {"kind": "dpsgd", "step": 0.1, "batch": 4}
    for iterations in 2, 3:
        sizes.clear()
        descend(
            model, shards(rows=2000), method=method, iterations=iterations,
            checkpoint=tmp_path / "checkpoint", execution={"fast_paths": False},
        )  # fmt: skip
    assert 4000 <= sum(sizes) < 4500
