"""Fixtures for the tests of data."""

import pytest

from dstorm.data.data_settings import DataSettings
from dstorm.data.preparation.prepare import prepare


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """No test sees the user's cache or data, or can reach the real OpenML."""
    monkeypatch.delenv("DSTORM_DATA", raising=False)
    monkeypatch.setenv("DSTORM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    monkeypatch.setenv("DSTORM_OPENML_SERVER", "no-server")
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def load(tmp_path, write):
    """Prepare a file's content. Unless the call says otherwise, it is the test file too."""

    def load(content, test=None, group=None, **settings):
        files = {"train": write("train", content).name}
        if not {"holdout", "shuffle"} & set(settings):
            files["test"] = write("test", content if test is None else test).name
        return prepare(DataSettings.parse(files | settings), tmp_path, group)

    return load
