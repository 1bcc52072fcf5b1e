"""The workflow, profiles and studies that come with dstorm, in a wheel or in a checkout."""

from pathlib import Path

from dstorm.base.errors import DstormError, suggest

_PACKAGE = Path(__file__).resolve().parents[1]
ROOT = _PACKAGE / "pipeline" if (_PACKAGE / "pipeline").is_dir() else _PACKAGE.parents[1]


def shipped_studies() -> dict[str, Path]:
    paths = sorted((ROOT / "config").glob("*.yaml"))
    return {"demo" if path.stem == "config" else path.stem: path for path in paths}


def find_study(given: str) -> Path:
    """A study file, or the shipped study of that name."""
    if Path(given).is_file():
        return Path(given)
    studies = shipped_studies()
    if given.casefold() in studies:
        return studies[given.casefold()]
    raise DstormError(
        f"there is no study file '{given}', and no shipped study of that name;"
        f" {suggest(given, studies)}"
    )


def find_profile(given: str) -> Path:
    folder = ROOT / "profiles" / "slurm" if given == "slurm" else Path(given).absolute()
    if not folder.exists():
        raise DstormError(
            f"--profile should be slurm or a profile's folder, but there is no {given}"
        )
    return folder


def study_argument(path: Path) -> str:
    """What to give `dstorm run` for this file. It is published, so it names no outer folder."""
    for name, shipped in shipped_studies().items():
        if path.exists() and shipped.samefile(path):
            return name
    folder, here = path.parent.resolve(), Path.cwd()
    return str(folder.relative_to(here) / path.name) if folder.is_relative_to(here) else path.name
