"""Where a study's data is: beside it, in DSTORM_DATA, or on OpenML. Cheap to import."""

from pathlib import Path

from dstorm.base.errors import DstormError
from dstorm.base.io.lookup import describe_places, find_file, find_folder, not_found
from dstorm.data.data_settings import FILE_KEYS, DataSettings
from dstorm.data.sources import download


def local_files(settings: DataSettings, folder: Path) -> dict[str, Path]:
    """The files that will be read, by key: none for built-in data or if OpenML stands in."""
    named = _file_names(settings)
    paths = {key: _find(name, folder) for key, name in named.items()}
    found = {key: path for key, path in paths.items() if path}
    if len(found) == len(named):
        return found
    if settings.openml:
        return {}
    absent = (
        not_found(f"`{key}`", name, folder) for key, name in named.items() if key not in found
    )
    raise DstormError("\n".join(absent))


def needs_download(settings: DataSettings, folder: Path) -> bool:
    if not settings.openml or local_files(settings, folder):
        return False
    return not download.is_cached(settings.openml)


def fetch(settings: DataSettings, folder: Path) -> None:
    """Download the data set into the cache, unless it is there or local files stand in."""
    if not (settings.openml and needs_download(settings, folder)):
        return
    try:
        download.download(settings.openml)
    except DstormError as error:
        if names := [name for name in _file_names(settings).values() if not _find(name, folder)]:
            remedy = f"put {', '.join(names)} in {describe_places(folder)}"
        else:
            remedy = (
                f"get its ARFF file elsewhere, put it in {describe_places(folder)}, "
                "and name it as `train`"
            )
        raise DstormError(f"{error}\nTo work without OpenML, {remedy}.") from error


def _find(name: str, folder: Path) -> Path | None:
    return find_file(name, folder) or find_folder(name, folder)


def _file_names(settings: DataSettings) -> dict[str, str]:
    return {key: getattr(settings, key) for key in FILE_KEYS if getattr(settings, key)}
