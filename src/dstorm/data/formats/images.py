"""Image files, in a folder for each class. The images stay bytes."""

import io
import re
from dataclasses import replace
from typing import Any

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.data.fitted import Images
from dstorm.data.formats.archives import Members
from dstorm.data.formats.data_file import DataFile
from dstorm.data.notes import listing
from dstorm.data.raw_table import LABEL, Table, check_size, text_column

_IMAGE_NAME = re.compile(r".*\.(jpe?g|png|bmp|gif|tiff?|webp|p[bgpn]m)", re.IGNORECASE)
_IMAGE_START = re.compile(rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*")
_PART_FOLDERS = {
    "train": ("train", "training"),
    "test": ("test", "testing", "val", "valid", "validation"),
}

Paths = dict[str, list[str]]
"""For each image's name, the components of its path."""


def from_archive(members: Members, file: DataFile) -> Table | None:
    is_npz = any(name.endswith(".npy") and "/" not in name for name in members)
    is_office_document = "[Content_Types].xml" in members
    if is_npz or is_office_document or not any(map(_IMAGE_NAME.fullmatch, members)):
        return None
    return _table(members, file)


def from_bytes(content: bytes, file: DataFile) -> Table | None:
    """A single image, which can only be a new row to predict."""
    if not _IMAGE_START.match(content):
        return None
    if file.part:
        raise DstormError(f"{file.name} is one image: name a folder with a folder for each class")
    return _table({"image.png": lambda: content}, file)


def _table(members: Members, file: DataFile) -> Table:
    """The rows are the images, in the order of their paths."""
    file.confirm_format("images")
    source = file.name
    paths = {name: name.split("/") for name in members if _IMAGE_NAME.fullmatch(name)}
    if others := [name for name in members if name not in paths]:
        file.note(f"{source}: left out files that are no images: {listing(others, 3)}")
    paths = _from_class_folder_on(paths, file)
    classless = [name for name, path in paths.items() if len(path) < 2]
    if classless and file.part and not file.settings.unlabelled:
        raise DstormError(
            f"{source}: {classless[0]} has no class: put it in a folder named for that"
        )
    if not file.part:
        file.note(
            f"{source}: the rows are the images in the order of their paths: {listing(paths, 3)}"
        )
    samples = _decode_all({name: members[name] for name in paths}, file)
    labels = [path[0] for path in paths.values()]
    table = Table.of_samples(source, samples, None if classless else text_column(labels))
    table.declare_levels(LABEL, dict.fromkeys(labels))
    return replace(table, images=True)


def _from_class_folder_on(paths: Paths, file: DataFile) -> Paths:
    """This part's images, with their paths below any common folder, and below `train` or `test`."""
    while min(map(len, paths.values())) > 2 and len({path[0] for path in paths.values()}) == 1:
        paths = {name: path[1:] for name, path in paths.items()}
    tops = {path[0].casefold() for path in paths.values()}
    has_both_parts = all(tops.intersection(folders) for folders in _PART_FOLDERS.values())
    if not has_both_parts or max(map(len, paths.values())) < 3:  # part, class and file
        return paths
    chosen = next(name for name in _PART_FOLDERS[file.part or "test"] if name in tops)
    file.note_unread_test_part("images")
    if len(tops) > 2:
        file.note(f"{file.name}: read its folder '{chosen}' as the {file.part or 'new'} rows")
    return {name: path[1:] for name, path in paths.items() if path[0].casefold() == chosen}


def _wanted_shape(file: DataFile) -> list[int] | None:
    """[channels, height, width], if the training images or the study prescribe it."""
    shape = file.settings.shape
    if file.preparation and isinstance(file.preparation.whole, Images):
        shape = file.preparation.whole.shape
    elif file.preparation and not file.preparation.whole:
        shape = file.preparation.shape
    return shape if shape and len(shape) == 3 and shape[0] in (1, 3) else None


def _decode_all(members: Members, file: DataFile) -> np.ndarray:
    """[images, channels, height, width], with one channel if all are grey, and otherwise three."""
    source = file.name
    wanted = _wanted_shape(file)
    samples = np.empty((len(members), 0, 0, 0), np.uint8)
    resized = 0
    for row, (name, read) in enumerate(members.items()):
        image = _decode(f"{source}: {name}", read(), channels=wanted[0] if wanted else None)
        if wanted and [image.height, image.width] != wanted[1:]:
            image = image.resize((wanted[2], wanted[1]))
            resized += 1
        pixels = np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)
        if row and pixels.shape[1:] != samples.shape[2:]:
            raise DstormError(
                f"{source}: {name} has the shape {list(pixels.shape)}, but {next(iter(members))}"
                f" has {list(samples.shape[1:])}; set `shape`, and all are resized to it"
            )
        if len(pixels) > samples.shape[1]:  # the first image, or the first in colour
            check_size(source, len(members), pixels.size)
            earlier = samples[:row]
            samples = np.empty((len(members), *pixels.shape), np.uint8)
            if row:
                samples[:row] = earlier
        samples[row] = pixels
    if wanted and resized:
        file.note(f"{source}: resized {resized:,} images to {wanted[1]} × {wanted[2]}")
    return samples


def _decode(source: str, content: bytes, channels: int | None) -> Any:
    """An upright PIL image, grey or RGB."""
    from PIL import Image, ImageOps

    try:
        image = Image.open(io.BytesIO(content))
        if image.mode[0] in "IF":
            raise DstormError(f"{source} has over 8 bits a pixel: save such images in an NPZ file")
        is_grey = channels == 1 if channels else image.mode in ("1", "L", "LA")
        ImageOps.exif_transpose(image, in_place=True)
        return image.convert("L" if is_grey else "RGB")
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        cause = "" if isinstance(error, Image.UnidentifiedImageError) else f": {error}"
        raise DstormError(f"{source} is damaged or no image{cause}") from None
