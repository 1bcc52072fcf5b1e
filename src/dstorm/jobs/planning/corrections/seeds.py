"""Which stored jobs had a user's code draw random numbers that did not follow from their seed."""

import ast
import json
import re
from collections.abc import Iterator
from pathlib import Path

from dstorm.base.errors import DstormError
from dstorm.base.io.files import read_json
from dstorm.jobs import records
from dstorm.jobs.records import Prepare, Run

_DRAW = re.compile(
    r"(numpy\.|np\.)?random\.(?!default_rng)[a-z]\w*"
    r"|torch\.(normal|poisson)"
    r"|(.*\.)?(rand(n|int)?(_like)?|randperm|bernoulli_?|multinomial|dropout|r?sample|rvs)"
    r"|.*\.(normal|uniform|exponential|cauchy|geometric|random)_"
)
"""The name of a function that draws from a global generator, unless it is given another."""
_LATE_IMPORT = re.compile(rb"(?m)^[ \t]+(import|from) ")
"""An import inside a function. Whatever it names may import PyTorch in turn."""
_ALWAYS_SEEDED = re.compile(r"(Module|Model|Loss|Dataset)$")


def drew_unseeded(job: Run, folder: Path) -> bool:
    """Whether it has a user's part that was not seeded, and code that looks as if it draws."""
    method = job.method
    if isinstance(method, Path):  # tuning chose it
        method = records.read(method) if method.exists() else {}
    parts = [job.setup.get(key) for key in ("regularizer", "penalty", "metrics", "network")]
    has_users_part = re.search(r'[\w.]:\w+"', json.dumps([method, parts], default=str))
    return bool(has_users_part) and any(_draws(file) for file in job.code if file.is_file())


def made_unseeded(job: Prepare, folder: Path) -> bool:
    """If a data function may have been the first to import PyTorch, make its data again."""
    if not job.data.python or not (folder / job.result).exists():
        return False
    if not any(_LATE_IMPORT.search(file.read_bytes()) for file in job.code if file.is_file()):
        return False
    from dstorm.data.preparation.prepare import prepare

    try:
        dataset = prepare(job.data, job.study_folder, job.group, job.agents)
    except DstormError:
        return True
    return dataset.digest != read_json(folder / job.result)["digest"]


def _draws(file: Path) -> bool:
    tree = ast.parse(file.read_bytes())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    full_names = {
        alias.asname or alias.name: f"{node.module}.{alias.name}"
        for node in imports
        for alias in node.names
    }
    return any(_DRAW.fullmatch(full_names.get(name, name)) for name in _called_names(tree))


def _called_names(node: ast.AST) -> Iterator[str]:
    """What is called without a `generator`, outside the classes that were always seeded."""
    bases = node.bases if isinstance(node, ast.ClassDef) else []
    if any(_ALWAYS_SEEDED.search(ast.unparse(base)) for base in bases):
        return
    if isinstance(node, ast.Call) and all(key.arg != "generator" for key in node.keywords):
        yield ast.unparse(node.func)
    for child in ast.iter_child_nodes(node):
        yield from _called_names(child)
