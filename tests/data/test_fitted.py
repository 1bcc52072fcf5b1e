"""A preparation's JSON, which data sets and saved models store, and so must not change."""

import json

import pytest

from dstorm.data.fitted import Preparation

READING = {
    "missing": "impute",
    "missing_values": ["?", "NA", "N/A", "#N/A", "NaN", "null"],
    "exact_spelling": False,
    "encoding": None,
}
TABLE = {
    "format": 1,
    "target": "y",
    "columns": ["x", "kind", "y"],
    "numbered": False,
    "sparse": False,
    "delimiter": ",",
    "decimal": None,
    "reading": {"target": "y", **READING},
    "features": [
        {"name": "x", "mean": 2.0, "std": 1.0},
        {"name": "kind", "categories": ["u", "v"]},
    ],
    "scale": {"mean": 0.0, "std": 2.0},
    "shape": [3],
    "classes": ["a", "b"],
}
SPARSE = {
    "format": 2,
    "unlabelled": "none",
    "dtype": "float32",
    "whole": {"first": 0},
    "target": "label",
    "columns": ["label"],
    "numbered": True,
    "sparse": True,
    "delimiter": None,
    "decimal": None,
    "reading": {"target": None, **READING},
    "features": [],
    "scale": "none",
    "shape": [2000],
    "classes": [],
}


@pytest.mark.parametrize(
    ("content", "settings", "stored"),
    [
        ("x,kind,y\n1,u,a\n3,v,b\n", {"target": "y", "scale": {"std": 2}}, TABLE),
        ("1 0:1\n0 1999:1\n", {"target": "none", "dtype": "float32"}, SPARSE),
    ],
    ids=["table", "sparse"],
)
def test_the_keys_their_order_and_the_way_back(load, content, settings, stored):
    preparation = load(content, **settings).preparation
    assert json.dumps(preparation.to_json()) == json.dumps(stored)
    assert Preparation.from_json(stored) == preparation
