"""The interface as plain data, read through public means alone."""

import inspect
import json
import re

import typer
from support import DSTORM, call
from typer.testing import CliRunner

import dstorm
from dstorm.cli import app


def arguments():
    """For each public function, its parameters in order: name, kind and default."""

    def described(parameter):
        default = getattr(parameter.default, "__name__", parameter.default)
        return [parameter.name, parameter.kind.name, default]

    public = {name: getattr(dstorm, name) for name in dstorm.__all__}
    return {
        name: list(map(described, inspect.signature(one).parameters.values()))
        if inspect.isfunction(one)
        else []
        for name, one in public.items()
    }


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
    log = call(*DSTORM, "run", study, "--dir", folder, "--", "--dry-run", env={"DSTORM_DATA": ""})
    return sorted(set(re.findall(r"runs/(\S*[0-9a-f]{12})/", log)))
