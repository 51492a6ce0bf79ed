"""Paths of local files, and writing one so that a failure leaves the old file whole."""

from __future__ import annotations

import contextlib
import glob
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from linfit._base.errors import LinfitError, brief


def refuse_formula(data: object) -> None:
    """Refuse a formula that stands where the data go. A path may have a ~ too, but then also a folder or a suffix."""
    if not isinstance(data, str) or "~" not in data[1:]:
        return
    spaced, like_a_path = re.search(r"\s~|~\s", data), re.search(r"[/\\]|\.\w+$", data)
    if (spaced or not like_a_path) and not (os.path.exists(path := os.path.expanduser(data)) or glob.glob(path)):
        raise LinfitError(f"The formula {brief(data)} stands where the data go. Give the formula first, then the data.")


def local_path(path: Any) -> Path:
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(name, str) or not name or "\0" in name:
        raise LinfitError(
            f"Give the path of a file, not {f'{path!r:.60}' if name is not None else type(path).__name__}."
        )
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", name):
        raise LinfitError(f"{name} is a URL, and linfit opens only local files. Download it, and give its path.")
    return Path(os.path.expanduser(name))


def local_file(path: Any) -> Path:
    """The path of a regular file that exists. A device or a pipe might never end."""
    file = local_path(path)
    if not os.path.isfile(file):
        cause = "is a folder or a device, not a file" if os.path.exists(file) else "does not exist"
        where = "" if file.is_absolute() else f" The current folder is {Path.cwd()}."
        raise LinfitError(f"{file} {cause}. Check the path.{where}")
    return file


@contextlib.contextmanager
def replacing(path: Any) -> Iterator[BinaryIO]:
    """Write beside the target, and rename when all is on the disk. A link and the old permissions are kept."""
    target = Path(os.path.realpath(local_path(path)))
    if os.path.exists(target) and not os.path.isfile(target):
        raise LinfitError(f"{path} is a folder or a device. Give the path of a file.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise LinfitError(
            f"Cannot write {path}: {error.strerror}. Choose a folder that exists and has room, "
            "and close any program that holds the file."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
