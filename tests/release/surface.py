"""The interface as plain data, read through public means alone."""

import hashlib
import inspect
import json
import re

import torch
import typer
from support import DSTORM, call
from typer.testing import CliRunner

import dstorm
from dstorm.cli import app


def parameters_of(function):
    """A function's parameters in order: name, kind and default. For anything else, none."""
    if not inspect.isfunction(function):
        return []
    described = []
    for parameter in inspect.signature(function).parameters.values():
        default = getattr(parameter.default, "__name__", parameter.default)
        if isinstance(default, tuple):  # JSON has only lists
            default = list(default)
        described.append([parameter.name, parameter.kind.name, default])
    return described


def arguments():
    """For each public name, its parameters."""
    return {name: parameters_of(getattr(dstorm, name)) for name in dstorm.__all__}


def method_arguments(name, results):
    """The parameters of a method such as `Network.mix`, or `results.table` of loaded results."""
    owner, method = name.split(".")
    cls = type(results) if owner == "results" else getattr(dstorm, owner)
    return parameters_of(getattr(cls, method))


def columns(results):
    """The columns of a run's history, and those of the frames of loaded results."""
    samples = (torch.eye(2), torch.arange(2))
    result = dstorm.train(
        torch.nn.Linear(2, 2),
        [samples, samples],
        graph={"kind": "ring", "agents": 2},
        method={"kind": "dpsgd", "step": 0.1, "batch": 1},
        network={"latency_ms": 1},
        test=samples,
        iterations=1,
        progress=False,
    )
    frames = {
        "history": result.history,
        "curves": results.curves,
        "runs": results.runs,
        "tuning": results.tuning,
        "summary": results.table(),
    }
    return {name: list(frame.columns) for name, frame in frames.items()}


def commands():
    """For each command, its flags and positional arguments, and whether each is required."""
    group = typer.main.get_command(app)
    return {
        name: {flag: one.required for one in command.params for flag in one.opts}
        for name, command in {"": group, **group.commands}.items()
    }


def study_keys():
    """Each path that a study may hold, with each default and each word that it may take."""
    schema = json.loads(CliRunner().invoke(app, ["list", "--schema"]).output)

    def walk(node, path):
        if "$ref" in node:
            yield from walk(schema["$defs"][node["$ref"].rpartition("/")[2]], path)
        if "default" in node and not isinstance(node["default"], dict):
            yield f"{path} = {node['default']}"
        for word in node.get("enum", [node["const"]] if "const" in node else []):
            yield f"{path}: {word}"
        for branch in node.get("anyOf", []):
            yield from walk(branch, path)
        for case in node.get("allOf", []):
            yield from walk(case["then"], f"{path}({case['if']['properties']['kind']['const']})")
        for key, child in node.get("properties", {}).items():
            if key != "grid":
                yield f"{path}.{key}"
                yield from walk(child, f"{path}.{key}")
        if isinstance(node.get("additionalProperties"), dict):
            yield from walk(node["additionalProperties"], f"{path}.*")

    return sorted(set(walk(schema, "")))


def job_folders(study, folder):
    """The folder under runs/ of each job of this study, from a dry run."""
    log = call(*DSTORM, "run", study, "--dir", folder, "--", "--dry-run", env={"DSTORM_DATA": ""})
    folders = set(re.findall(r"runs/(\S*[0-9a-f]{12})/", log))
    return sorted(name for name in folders if ".together" not in name)  # those are never stored


def run_digests(study):
    """For each experiment's folder under runs/, the number of its runs and a digest of their names.

    A run's name follows from those of all the jobs that it needs, so this covers them too.
    """
    status = CliRunner().invoke(app, ["status", str(study)], catch_exceptions=False).stdout
    by_folder = {}
    for folder, run in re.findall(r"runs/([^/\s]+/[^/\s]+)/(\S+)", status):
        by_folder.setdefault(folder, []).append(run)
    digests = {}
    for folder, runs in by_folder.items():
        digest = hashlib.sha256(" ".join(sorted(runs)).encode()).hexdigest()
        digests[folder] = f"{len(runs)} runs, {digest[:12]}"
    return digests
