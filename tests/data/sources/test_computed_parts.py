"""What computed data implies follows from all of its parts."""

import pytest

from dstorm.data.data_settings import DataSettings
from dstorm.data.preparation.prepare import prepare

CODE = """
import numpy as np

def make(order, finer):
    rows = np.arange(8.0).reshape(4, 2)
    parts = {name: (rows.astype("float32"), np.arange(4.0)) for name in order}
    parts[finer] = rows / 3, np.arange(4) / 3
    return parts
"""


@pytest.mark.parametrize("order", [["train", "test"], ["test", "train"]])
@pytest.mark.parametrize("finer", ["train", "test"])
def test_either_part_implies_float64_and_a_regression(write, order, finer):
    settings = {"python": "parts.py:make", "arguments": {"order": order, "finer": finer}}
    dataset = prepare(DataSettings.parse(settings), write("parts.py", CODE).parent)
    assert (dataset.task, dataset.train_inputs.dtype) == ("regression", "float64")
