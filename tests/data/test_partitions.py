"""Dividing the training rows among the agents."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dstorm.base.errors import DstormError
from dstorm.data.dataset import Dataset
from dstorm.data.partitions import PARTITIONS, Shards, split


def dataset_of(labels, sites=None, classes=5):
    labels = np.array(labels)
    inputs = np.zeros((len(labels), 1), np.float32)
    names = [] if sites is None else [f"site {n}" for n in range(max(sites) + 1)]
    groups = None if sites is None else np.array(sites)
    return Dataset(inputs, labels, inputs, labels, groups, names, list("abcde"[:classes]), None, [])


BALANCED = dataset_of(np.arange(4003) % 5)


@settings(max_examples=150)
@given(data=st.data(), kind=st.sampled_from(list(PARTITIONS.kinds)), seed=st.integers(0, 99))
@pytest.mark.slow
def test_every_row_lands_once_and_no_agent_is_empty(data, kind, seed):
    labels = data.draw(st.lists(st.integers(0, 4), min_size=2, max_size=80))
    share = data.draw(st.sampled_from([0, 0.1, 0.4]))
    free = len(labels) - (max(1, round(share * len(labels))) if share else 0)
    agents = data.draw(st.integers(1, free))
    least = data.draw(st.integers(1, free // agents)) if kind == "dirichlet" else 1
    options = {
        "dirichlet": {"alpha": data.draw(st.sampled_from([1e-9, 0.1, 1e6])), "min_rows": least},
        "column": {"column": "site"},
    }
    partition = PARTITIONS.build({"kind": kind, **options.get(kind, {})})
    dataset = dataset_of(labels, np.minimum(np.arange(len(labels)), agents - 1))
    shards = split(partition, dataset, agents, seed, share)

    everything = np.concatenate([*shards.rows, shards.validation, shards.remainder])
    assert sorted(everything) == list(range(len(labels)))
    assert len(shards.validation) == len(labels) - free
    sizes = shards.summary(dataset)["sizes"]
    assert len(sizes) == agents and min(sizes) >= least
    is_equal = kind in ("uniform", "sorted")
    assert len(shards.remainder) == (free % agents if is_equal else 0)
    assert len(set(sizes)) == 1 or not is_equal
    if kind == "column":
        assert [set(dataset.groups[rows]) for rows in shards.rows] == [{n} for n in range(agents)]
    if kind == "sorted":
        in_turn = np.concatenate([np.sort(dataset.train_targets[rows]) for rows in shards.rows])
        assert (np.diff(in_turn) >= 0).all()


def test_a_smaller_alpha_skews_more():
    def commonest_share(alpha):
        shards = split(PARTITIONS.build({"kind": "dirichlet", "alpha": alpha}), BALANCED, 8, 0)
        return np.max(shards.summary(BALANCED)["class_counts"], axis=1).sum() / 4003

    assert commonest_share(0.05) > 0.55 > commonest_share(1) > 0.25 > commonest_share(1000)


@pytest.mark.parametrize("kind", ["uniform", "dirichlet", "sorted"])
def test_the_seed_decides(kind):
    first, again, other = (
        np.concatenate(split(PARTITIONS.build(kind), BALANCED, 4, seed).rows).tolist()
        for seed in (0, 0, 1)
    )
    assert first == again != other


def test_validation_rows_have_every_class_in_proportion():
    shards = split(PARTITIONS.build("sorted"), BALANCED, 4, 0, validation=0.1)
    assert BALANCED.class_counts(shards.validation) == [80] * 5


def test_shards_are_saved(tmp_path):
    dataset = dataset_of([0, 1, 1, 0, 1], sites=[0, 1, 1, 1, 1], classes=2)
    shards = split(PARTITIONS.build({"kind": "column", "column": "site"}), dataset, 2, 0)
    shards.save(tmp_path / "shards.npz")
    opened = Shards.open(tmp_path / "shards.npz")
    assert [rows.tolist() for rows in opened.rows] == [rows.tolist() for rows in shards.rows]
    assert opened.summary(dataset) == {
        "sizes": [1, 4],
        "class_counts": [[1, 0], [1, 3]],
        "remainder": 0,
        "names": ["site 0", "site 1"],
    }
    (tmp_path / "shards.npz").write_bytes(b"PK\3\4")
    with pytest.raises(DstormError, match="cannot read"):
        Shards.open(tmp_path / "shards.npz")


def test_a_regression_is_sorted_by_its_target():
    dataset = dataset_of([[3.5], [0.5], [2.5], [1.5]], classes=0)
    shards = split(PARTITIONS.build("sorted"), dataset, 2, 0)
    assert [sorted(rows) for rows in shards.rows] == [[1, 3], [0, 2]]
    assert shards.summary(dataset)["class_counts"] == []
    with pytest.raises(DstormError, match="needs classes"):
        split(PARTITIONS.build("dirichlet"), dataset, 2, 0)


@pytest.mark.parametrize(
    ("partition", "agents", "message"),
    [
        ("uniform", 5, "4 training rows are too few for 5 agents"),
        ({"kind": "dirichlet", "min_rows": 3}, 2, "lower `min_rows` to 2"),
        ({"kind": "column", "column": "site"}, 3, "has 2 values.*graph has 3 agents"),
    ],
)
def test_impossible_partitions(partition, agents, message):
    with pytest.raises(DstormError, match=message):
        split(PARTITIONS.build(partition), dataset_of([0, 1, 0, 1], [0, 0, 1, 1]), agents, 0)
