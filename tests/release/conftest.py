"""Fixtures for the tests of earlier releases."""

import pytest


@pytest.fixture
def home(release, tmp_path, monkeypatch):
    """A user's folder, as the test's `release` left it. It is also the working directory."""
    folder = release.unpack(tmp_path)
    monkeypatch.chdir(folder)
    return folder
