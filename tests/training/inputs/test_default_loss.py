"""A run that names no loss takes cross-entropy for classes and the squared error for numbers."""

import pytest
from tasks import build_task
from torch import nn
from torch.nn import functional as F
from training.plain import PAIR, descend, shards

import dstorm
from dstorm.network.transport.threads import in_threads

SGD = {"kind": "dpsgd", "step": 0.1, "batch": 8}


def history(model, data, **changes):
    result = descend(model, data, execution={"fast_paths": False}, **changes)
    return result.history.drop(columns="seconds")


@pytest.mark.parametrize(
    ("outputs", "targets", "loss"),
    [
        pytest.param(3, lambda x, y: y, F.cross_entropy, id="labels"),
        pytest.param(3, lambda x, y: y.double(), F.cross_entropy, id="labels as floats"),
        pytest.param(3, lambda x, y: F.one_hot(y), F.cross_entropy, id="one-hot"),
        pytest.param(3, lambda x, y: x[:, :3].softmax(1), F.cross_entropy, id="soft labels"),
        pytest.param(1, lambda x, y: x[:, 0], "mse", id="numbers"),
        pytest.param(1, lambda x, y: x[:, :1], "mse", id="a column of numbers"),
        pytest.param(3, lambda x, y: x[:, :3].abs(), "mse", id="several numbers"),
        pytest.param(1, lambda x, y: y.double(), "mse", id="counts as floats"),
        pytest.param(1, lambda x, y: y[:, None], "mse", id="a column of counts"),
    ],
)
def test_the_default_follows_from_the_targets(outputs, targets, loss):
    model = nn.Linear(6, outputs)
    data = [(x.double(), targets(x, y)) for x, y in shards()]
    assert history(model, data).equals(history(model, data, loss=loss))


def test_a_checkpoint_of_cross_entropy_resumes_with_the_default(tmp_path):
    model = nn.Linear(6, 3)
    named = descend(model, shards(), loss=F.cross_entropy, checkpoint=tmp_path / "saved")
    assert descend(model, shards(), checkpoint=tmp_path / "saved").history.equals(named.history)


def test_all_ranks_take_the_same_default():
    (x, _), (other, _) = shards()
    data = [(x, x[:, :3].softmax(1)), (other, other[:, :3])]

    def loss_of(world):
        return build_task(nn.Linear(6, 3), data, PAIR, SGD, iterations=1, world=world).loss.kind

    assert in_threads(2, loss_of) == ["mse", "mse"]


def test_cross_entropy_that_is_asked_for_never_becomes_another_loss(write):
    data = [(x, x[:, :3].abs()) for x, _ in shards()]
    model = nn.Linear(6, 3)
    expected = sum(F.cross_entropy(model(x), y) for x, y in data) / 2
    first = history(model, data, loss=F.cross_entropy).train_loss[0]
    assert first == pytest.approx(expected.item(), rel=1e-5)

    table = write("table.csv", "x,y\n" + "".join(f"{i},{i / 7}\n" for i in range(40)))
    section = {"train": str(table), "target": "y", "task": "regression"}
    model = nn.Linear(1, 1)
    assert history(model, section).equals(history(model, section, loss="mse"))
    with pytest.raises(dstorm.DstormError, match="cross_entropy needs an output for each class"):
        descend(model, section, loss=F.cross_entropy)
