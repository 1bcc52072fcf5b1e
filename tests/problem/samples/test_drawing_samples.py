"""Sampling without replacement, random data sets, and crops and flips."""

import itertools
from collections import Counter

import numpy as np
import torch
from torch import nn
from torch.utils.data import Dataset
from training.plain import descend, shards

import dstorm
from dstorm.problem.samples.augmentation import Augment
from dstorm.problem.samples.sources import BLOCK, ResidentShards


def drawn(model, data, sizes, **changes):
    """For each agent, the inputs of batches of these sizes, end to end."""
    seen = []

    class Looks(dstorm.Method):
        def init(self, x, problem, network):
            seen.extend(problem.draw(size).inputs for size in sizes)
            return {"x": x}

        def update(self, state, k, problem, network):
            return state

    descend(model, data, method=Looks(batch=1), **changes)
    return torch.cat(seen, 1)


def test_without_replacement_each_pass_is_a_new_order_whatever_the_rank_holds():
    sizes = [7, 5000]
    both = ResidentShards((torch.arange(5007), None), sizes, range(2), 0, replacement=False)
    index = both.index(0, 3 * BLOCK)
    for row, size, first in zip(index, sizes, (0, 7), strict=True):
        one, two = row[:size], row[size : 2 * size]
        assert sorted(one.tolist()) == sorted(two.tolist()) == list(range(first, first + size))
        assert not torch.equal(one, two)
    alone = ResidentShards((torch.arange(5000), None), sizes, range(1, 2), 0, replacement=False)
    assert torch.equal(alone.index(4990, 20)[0] + 7, index[1, 4990:5010])
    inputs = drawn(nn.Linear(6, 3), shards(), [40], sampling="without_replacement")
    assert len(inputs[0].unique(dim=0)) == 40


class Noisy(Dataset):
    def __len__(self):
        return 3

    def __getitem__(self, row):
        return torch.eye(6)[row] + torch.rand(6) * np.random.rand(), row


def test_a_random_dataset_is_read_afresh_and_keyed_by_each_samples_number():
    model, before = nn.Linear(6, 3), torch.get_rng_state()
    inputs = drawn(model, [Noisy(), Noisy()], [10, 10])
    assert len(inputs.flatten(0, 1).unique(dim=0)) == 40
    assert torch.equal(inputs, drawn(model, [Noisy(), Noisy()], [3, 17]))
    assert not torch.equal(inputs, drawn(model, [Noisy(), Noisy()], [20], seed=1))
    assert torch.equal(before, torch.get_rng_state())


def test_every_crop_and_flip_comes_equally_often():
    image = torch.arange(1.0, 25).view(2, 3, 4)
    padded = nn.functional.pad(image, [1] * 4)
    crops = [padded[:, i : i + 3, j : j + 4] for i, j in itertools.product(range(3), repeat=2)]
    expected = Counter(str(one) for crop in crops for one in (crop, crop.flip(2)))
    found = Augment(crop=1, flip=True)(image.expand(18, -1, -1, -1), torch.arange(18))
    assert Counter(map(str, found)) == expected


def test_augmentation_is_keyed_like_the_samples_and_alike_at_both_points():
    model = nn.Sequential(nn.Flatten(), nn.Linear(16, 3))
    data = [(x[:1].expand(9, -1, -1, -1), y[:9]) for x, y in shards((1, 4, 4))]
    augment = {"augment": {"crop": 1, "flip": True}}
    inputs = drawn(model, data, [6, 6], **augment)
    assert torch.equal(inputs, drawn(model, data, [1, 11], **augment))
    assert len(inputs[0].unique(dim=0)) > 5
    pairs = []

    class Twice(dstorm.Method):
        def init(self, x, problem, network):
            pairs.append(problem.gradients(problem.draw(self.batch), x, x.clone()))
            return {"x": x}

        def update(self, state, k, problem, network):
            return state

    for batch, changes in itertools.product((9, "full"), (augment, {})):
        descend(model, data, method=Twice(batch=batch), **changes)
    assert all(torch.equal(*pair) for pair in pairs)
    assert not torch.equal(pairs[2][0], pairs[3][0])
