"""What every reader is told about the file that it reads."""

from dataclasses import dataclass
from pathlib import Path

from dstorm.base.errors import DstormError
from dstorm.data.data_settings import DataSettings
from dstorm.data.fitted import Preparation
from dstorm.data.notes import Note


@dataclass(frozen=True)
class DataFile:
    """A file or folder of rows, and what is known about it beforehand."""

    path: Path
    settings: DataSettings
    note: Note
    part: str | None = None
    """`train` or `test`. None for new rows to predict, which need no labels."""
    labels: Path | None = None
    """The file with the labels, if this one is a single array."""
    preparation: Preparation | None = None
    """What was fitted to the training file, if this file is read after that one."""
    unpacked: bytes | None = None
    """The content of an archive that is not a plain zip file on disk."""

    @property
    def name(self) -> str:
        return self.path.name

    def confirm_format(self, found: str, takes_label_file: bool = False) -> None:
        """Refuse settings that contradict the format that the content shows."""
        about = f"{self.name} is in the {found} format"
        if self.settings.format not in (None, found):
            raise DstormError(f"{about}, but `format` is {self.settings.format}")
        if self.labels and not takes_label_file:
            raise DstormError(
                f"{about}, which holds its own labels: leave `{self.part}_labels` out"
            )

    def note_unread_test_part(self, of_what: str) -> None:
        """For a file that holds both parts: say so if only the training part will be read."""
        if self.part == "train" and not self.settings.test:
            self.note(
                f"{self.name}: read its training {of_what} only; name it as `test` too for the"
                " others"
            )
