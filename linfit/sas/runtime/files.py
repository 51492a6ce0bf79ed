"""The files that a program may read: those that the caller maps, and those in one folder."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path

from linfit._base.errors import LinfitError, warn
from linfit._base.paths import local_file, local_path
from linfit.io.encoding import decode_text
from linfit.io.options import Reading

PathLike = str | os.PathLike[str]
_ENCODINGS = {"wlatin1": "cp1252", "wlatin2": "cp1250", "ms-932": "cp932", "ms-936": "gbk", "ms-949": "cp949"}


def _key(path: str) -> str:
    return re.sub(r"[\\/]+", "/", path.strip()).casefold()


def _name(path: str) -> str:
    return _key(path).rpartition("/")[2]


class Files:
    """A program's path is another computer's, so only its last part counts, in any letter case.

    Nothing that a program writes is ever joined to a path: it only picks among the files that the caller offered.
    """

    def __init__(self, files: Mapping[str, PathLike] | None, folder: PathLike | None) -> None:
        if files is not None and not (isinstance(files, Mapping) and all(isinstance(name, str) for name in files)):
            raise LinfitError("files= takes a dict of paths by the names that the program uses, as in {'a.dat': path}.")
        self.mapped = {_key(name): local_path(path) for name, path in (files or {}).items()}
        self.folder = None if folder is None else Path(os.path.realpath(local_path(folder)))
        if self.folder is not None and not self.folder.is_dir():
            raise LinfitError(f"folder= takes a folder, and {folder} is none. Check the path.")
        self.asked: dict[Path, str] = {}
        self.superseded: set[str] = set()

    @property
    def offers_any(self) -> bool:
        return bool(self.mapped or self.folder)

    def _in_folder(self, name: str) -> list[Path]:
        if self.folder is None:
            return []
        try:
            entries = [entry for entry in self.folder.iterdir() if entry.name.casefold() == name]
        except OSError as error:
            raise LinfitError(f"Cannot list {self.folder}: {error.strerror}.") from None
        # A link that leads out of the folder is not in it.
        return [entry for entry in entries if Path(os.path.realpath(entry)).parent == self.folder and entry.is_file()]

    def supersede(self, path: str) -> str:
        """The name of a file that SAS would now have written anew."""
        self.superseded.add(_name(path))
        return _name(path)

    def find(self, path: str) -> Path | None:
        if _name(path) in self.superseded:
            raise LinfitError(f"PROC EXPORT did not write {_name(path)!r}, so it cannot be read. Use the data set.")
        if _key(path) in self.mapped and "/" in _key(path):
            return local_file(self.mapped[_key(path)])
        name = _name(path)
        found = [own for key, own in self.mapped.items() if _name(key) == name] or self._in_folder(name)
        if found[1:]:
            raise LinfitError(f"Several files match {name!r}. Map the program's whole path in files=.")
        if found and self.asked.setdefault(found[0], _key(path)) != _key(path):
            warn(
                f"The program names {name} in two folders, and both are read from {found[0]}. If they are different "
                "files, map each whole path in files=."
            )
        return local_file(found[0]) if found else None

    def require(self, path: str) -> Path:
        if (found := self.find(path)) is None:
            name = re.split(r"[\\/]", path.strip())[-1]
            where = "is not among the files that were given" if self.offers_any else "was not given"
            raise LinfitError(
                f"A program cannot read a file unless it is given one, and {name!r} {where}. Give "
                f"files={{{name!r}: path}} or folder=; from a shell, --file or --folder."
            )
        return found

    def text(self, path: str, encoding: str | None = None) -> str:
        file = self.require(path)
        reading = Reading(str(file), encoding=_ENCODINGS.get((encoding or "").casefold(), encoding))
        try:
            text = decode_text(file.read_bytes(), reading)
        except OSError as error:
            raise LinfitError(f"Cannot read {file}: {error.strerror}.") from None
        for guess in reading.guesses:
            warn(f"{file}: {guess}")
        return text
