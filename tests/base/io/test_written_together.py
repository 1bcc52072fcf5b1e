"""Files that wait for the disk together still appear whole, in order, or not at all."""

import os
from pathlib import Path

import pytest

from dstorm.base.errors import DstormError
from dstorm.base.io.files import write_text, written_together


def test_all_files_reach_the_disk_before_the_first_appears(tmp_path, monkeypatch):
    events = []
    replace = Path.replace
    monkeypatch.setattr(os, "fsync", lambda _: events.append("flush"))
    monkeypatch.setattr(Path, "replace", lambda old, new: events.append(replace(old, new).name))
    with written_together():
        for name in ("model", "curve", "result"):
            write_text(tmp_path / name, name)
        assert not events
    assert events == ["flush"] * 3 + ["model", "curve", "result"]
    assert sorted(path.read_text() for path in tmp_path.iterdir()) == ["curve", "model", "result"]


def test_a_full_disk_leaves_no_file_and_later_writes_are_prompt(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with (
            pytest.raises(DstormError, match=r"cannot write .*model: No space"),
            written_together(),
        ):
            write_text(tmp_path / "model", "")
    write_text(tmp_path / "later", "")
    assert [path.name for path in tmp_path.iterdir()] == ["later"]
