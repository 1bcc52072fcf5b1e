"""The workflow, profiles and studies that come with dstorm, in a wheel or in a checkout."""

from pathlib import Path

from dstorm.base.errors import DstormError, suggest

_PACKAGE = Path(__file__).resolve().parents[1]
ROOT = _PACKAGE / "pipeline" if (_PACKAGE / "pipeline").is_dir() else _PACKAGE.parents[1]
"""The folder with the Snakefile, workflow/, profiles/ and config/."""


def shipped_studies() -> dict[str, Path]:
    paths = sorted((ROOT / "config").glob("*.yaml"))
    return {"demo" if path.stem == "config" else path.stem: path for path in paths}


def find_study(name: str) -> Path:
    """A study file, or the shipped study of that name."""
    if Path(name).is_file():
        return Path(name)
    studies = shipped_studies()
    if name.casefold() in studies:
        return studies[name.casefold()]
    raise DstormError(
        f"there is no study file '{name}', and no shipped study of that name;"
        f" {suggest(name, studies)}"
    )


def find_profile(name: str) -> Path:
    """The folder of a Snakemake profile: the shipped `slurm`, or the user's own."""
    folder = ROOT / "profiles" / "slurm" if name == "slurm" else Path(name).absolute()
    if not folder.exists():
        raise DstormError(
            f"--profile should be slurm or a profile's folder, but there is no {name}"
        )
    return folder


def study_argument(path: Path) -> str:
    """What to give `dstorm run` for this file. It is published, so it names no outer folder."""
    for name, shipped in shipped_studies().items():
        if path.exists() and shipped.samefile(path):
            return name
    folder = path.parent.resolve()
    if folder.is_relative_to(Path.cwd()):
        return str(folder.relative_to(Path.cwd()) / path.name)
    return path.name
