"""Images in a folder for each class, and CIFAR's binary batches. Both stay bytes."""

import io
import re
from collections.abc import Callable
from dataclasses import replace
from math import prod

import numpy as np

from dstorm.base.errors import DstormError
from dstorm.data.columns import listing
from dstorm.data.data_settings import DataSettings
from dstorm.data.formats.archives import Members
from dstorm.data.raw_table import LABEL, Table, check_size, text_column

_IMAGE = re.compile(r".*\.(jpe?g|png|bmp|gif|tiff?|webp|p[bgpn]m)", re.IGNORECASE)
_BATCH = re.compile(r"(.*/)?(data_batch_\d+|train|(test_batch|test))\.bin")
_PARTS = {"train": ("train", "training"), "test": ("test", "testing", "val", "valid", "validation")}
_CIFAR_SHAPE = 3, 32, 32

Note = Callable[[str], object]


def has_images(members: Members) -> bool:
    return any(map(_IMAGE.fullmatch, members))


def has_batches(members: Members) -> bool:
    return any(map(_BATCH.fullmatch, members))


def read_images(
    source: str,
    members: Members,
    settings: DataSettings,
    note: Note,
    part: str | None,
    shape: list[int] | None,
) -> Table:
    """In the order of their paths. `shape` is that of the training images, if they are known."""
    places = {name: name.split("/") for name in members if _IMAGE.fullmatch(name)}
    if others := [name for name in members if name not in places]:
        note(f"{source}: left out files that are no images: {listing(others, 3)}")
    places = _by_class(source, places, settings, note, part)
    loose = [name for name, place in places.items() if len(place) < 2]
    if loose and part and not settings.unlabelled:
        raise DstormError(f"{source}: {loose[0]} has no class: put it in a folder named for that")
    if not part:
        note(f"{source}: the rows are the images in the order of their paths: {listing(places, 3)}")
    wanted = shape or settings.shape
    samples = _decoded(source, {name: members[name] for name in places}, wanted, note)
    labels = [place[0] for place in places.values()]
    table = Table.of_samples(source, samples, None if loose else text_column(labels))
    table.declare_levels(LABEL, dict.fromkeys(labels))
    return replace(table, images=True)


def _by_class(
    source: str, places: dict[str, list[str]], settings: DataSettings, note: Note, part: str | None
) -> dict[str, list[str]]:
    """Each path from its class on: below any common folder, and below `train` or `test`."""
    while min(map(len, places.values())) > 2 and len({one[0] for one in places.values()}) == 1:
        places = {name: place[1:] for name, place in places.items()}
    tops = {place[0].casefold() for place in places.values()}
    if tops.isdisjoint(_PARTS["train"]) or (
        tops.isdisjoint(_PARTS["test"]) or max(map(len, places.values())) < 3
    ):
        return places
    chosen = next(name for name in _PARTS[part or "test"] if name in tops)
    _note_part(source, settings, note, part)
    if len(tops) > 2:
        note(f"{source}: read its folder '{chosen}' as the {part or 'new'} rows")
    return {name: place[1:] for name, place in places.items() if place[0].casefold() == chosen}


def _note_part(source: str, settings: DataSettings, note: Note, part: str | None) -> None:
    if part == "train" and not settings.test:
        note(f"{source}: read its training images only; name it as `test` too for the others")


def _decoded(source: str, files: Members, wanted: list[int] | None, note: Note) -> np.ndarray:
    """With their channels first: one if all images are grey, and otherwise three."""
    from PIL import Image, ImageOps

    wanted = wanted if wanted and len(wanted) == 3 and wanted[0] in (1, 3) else None
    samples, resized = np.empty((len(files), 0, 0, 0), np.uint8), 0
    for row, (name, read) in enumerate(files.items()):
        content = read()
        try:
            image: Image.Image = Image.open(io.BytesIO(content))
            if image.mode[0] in "IF":
                raise DstormError(
                    f"{source}: {name} has over 8 bits a pixel: save such images in an NPZ file"
                )
            is_grey = wanted[0] == 1 if wanted else image.mode in ("1", "L", "LA")
            ImageOps.exif_transpose(image, in_place=True)
            image = image.convert("L" if is_grey else "RGB")
        except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
            cause = "" if isinstance(error, Image.UnidentifiedImageError) else f": {error}"
            raise DstormError(f"{source}: {name} is damaged or no image{cause}") from None
        if wanted and [image.height, image.width] != wanted[1:]:
            image, resized = image.resize((wanted[2], wanted[1])), resized + 1
        pixels = np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)
        if row and pixels.shape[1:] != samples.shape[2:]:
            raise DstormError(
                f"{source}: {name} has the shape {list(pixels.shape)}, but {next(iter(files))} has"
                f" {list(samples.shape[1:])}; set `shape`, and all are resized to it"
            )
        if len(pixels) > samples.shape[1]:
            check_size(source, len(files), pixels.size)
            earlier, samples = samples[:row], np.empty((len(files), *pixels.shape), np.uint8)
            if row:
                samples[:row] = earlier
        samples[row] = pixels
    if wanted and resized:
        note(f"{source}: resized {resized:,} images to {wanted[1]} × {wanted[2]}")
    return samples


def cifar_records(content: bytes) -> np.ndarray | None:
    """CIFAR-10 has a label before each image, and CIFAR-100 a coarse and a fine one."""
    for classes in ([10], [20, 100]):
        size = len(classes) + prod(_CIFAR_SHAPE)
        if content and len(content) % size == 0:
            records = np.frombuffer(content, np.uint8).reshape(-1, size)
            if (records[:, : len(classes)] < classes).all():
                return records[:, len(classes) - 1 :]
    return None


def read_batches(
    source: str, members: Members, settings: DataSettings, note: Note, part: str | None
) -> Table:
    batches = [found for name in members if (found := _BATCH.fullmatch(name))]
    chosen = [one[0] for one in batches if bool(one[3]) != (part == "train")]
    if 0 < len(chosen) < len(batches):
        _note_part(source, settings, note, part)
    if part and not chosen:
        raise DstormError(f"{source} has no CIFAR batch of {part} images")
    return read_cifar(source, {name: members[name]() for name in chosen or [b[0] for b in batches]})


def read_cifar(source: str, batches: dict[str, bytes]) -> Table:
    parts = []
    for name, content in batches.items():
        if (records := cifar_records(content)) is None:
            raise DstormError(f"{name} is cut off or not one of CIFAR's binary batches")
        parts.append(records)
    samples = np.concatenate([part[:, 1:] for part in parts]).reshape(-1, *_CIFAR_SHAPE)
    labels = np.concatenate([part[:, 0] for part in parts])
    return replace(Table.of_samples(source, samples, labels), images=True)
