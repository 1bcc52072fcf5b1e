"""Which stored graphs and data sets run again, since their files are now read in another way."""

from dataclasses import replace

import pytest

from dstorm.data.data_settings import DataSettings
from dstorm.data.preparation.prepare import prepare
from dstorm.graphs.kinds import topology_of
from dstorm.jobs import records
from dstorm.jobs.planning.corrections.inputs import followed_last_part, is_read_otherwise

TWO_PARTS = """
import numpy as np

def make():
    rows = np.arange(8.0).reshape(4, 2) / 3
    return {"train": (rows, rows[:, 0]), "test": (rows.astype("float32"), rows[:, 0])}
"""


@pytest.mark.parametrize(("dtype", "affected"), [("float32", True), ("float64", False)])
def test_data_that_had_the_type_of_its_test_part(write, tmp_path, dtype, affected):
    code = {write("two_parts.py", TWO_PARTS): ""}
    data = DataSettings.parse({"python": "two_parts.py:make"})
    job = records.Prepare(study_folder=tmp_path, data=data, group=None, agents=1, code=code)
    assert not followed_last_part(job, tmp_path)
    prepare(data.model_copy(update={"dtype": dtype}), tmp_path).save(tmp_path)
    assert followed_last_part(job, tmp_path) == affected


def test_a_matrix_whose_numbered_rows_were_taken_in_the_files_order(write, tmp_path):
    write("w.csv", ",1,0,2\n1,0.5,0.25,0.25\n0,0.25,0.75,0\n2,0.25,0,0.75\n")
    job = records.Graph(study_folder=tmp_path, graph={"kind": "matrix", "file": "w.csv"})
    job.perform(tmp_path)
    assert not is_read_otherwise(job, tmp_path)
    as_written = topology_of([[0.5, 0.25, 0.25], [0.25, 0.75, 0], [0.25, 0, 0.75]])
    replace(as_written, names=["1", "0", "2"]).save(tmp_path / job.result)
    assert is_read_otherwise(job, tmp_path)
