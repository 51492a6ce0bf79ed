"""The zip file of a stored model: one JSON document, NumPy arrays, and their checksums."""

from __future__ import annotations

import hashlib
import io
import json
import math
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

from linfit._base.arrays import Array
from linfit._base.memory import installed_bytes
from linfit.store.codec import Invalid

DOCUMENT, CHECKSUMS = "model.json", "SHA256SUMS"
JSON_WEIGHT = 20  # parsed, a byte of JSON takes up to about this many
ALWAYS_ALLOWED = 1_000_000_000
_CHUNK = 1 << 22
_NPY = b"\x93NUMPY\x01\x00"
_NPY_HEADER = re.compile(
    r"\{'descr': '(\|[biu]1|[<>][iu][248]|[<>]f[48])', 'fortran_order': (True|False), "
    r"'shape': \(((?:[0-9]{1,10},? ?){0,4})\), \} *\n"
)


class TooLarge(Exception):
    """Its arguments are the bytes that opening the file would take, and the limit."""


def _member(name: str) -> zipfile.ZipInfo:
    """Without the time of day, so that the file tells nothing of it and one model always gives the same bytes."""
    member = zipfile.ZipInfo(name)
    member.external_attr = 0o644 << 16
    return member


def write_container(file: BinaryIO, document: dict[str, Any], arrays: Sequence[Array]) -> None:
    digests = {}
    text = json.dumps(document, allow_nan=False, separators=(",", ":")).encode()
    # A large model is not compressed, so that its size alone shows that it is no zip bomb.
    unpacked = JSON_WEIGHT * len(text) + sum(array.nbytes + 200 * JSON_WEIGHT for array in arrays)
    method = zipfile.ZIP_DEFLATED if unpacked < ALWAYS_ALLOWED / 2 else zipfile.ZIP_STORED
    with zipfile.ZipFile(file, "w") as archive:

        def add(name: str, content: bytes | memoryview) -> None:
            archive.writestr(_member(name), content, method, compresslevel=1)
            digests[name] = hashlib.sha256(content).hexdigest()

        add(DOCUMENT, text)
        for number, array in enumerate(arrays):
            buffer = io.BytesIO()
            np.lib.format.write_array(buffer, array, (1, 0), allow_pickle=False)
            add(f"arrays/{number}.npy", buffer.getbuffer())
        add(CHECKSUMS, "".join(f"{digest}  {name}\n" for name, digest in digests.items()).encode())


@contextmanager
def _zip_errors() -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, struct.error, EOFError, OSError, OverflowError, RuntimeError, ValueError):
        raise Invalid("it is cut short, damaged, or no zip file") from None


class Container:
    """An open file whose unpacked size is known to be within `max_bytes`."""

    def __init__(self, file: BinaryIO, max_bytes: float | None) -> None:
        size = file.seek(0, io.SEEK_END)
        available = installed_bytes()
        if size > available:
            raise TooLarge(size, available)
        limit = min(available, max_bytes or max(ALWAYS_ALLOWED, JSON_WEIGHT * size))
        with _zip_errors():
            self._archive = zipfile.ZipFile(file)
        members = self._archive.infolist()
        self._unread = {member.filename: member for member in members}
        if DOCUMENT not in self._unread or len(self._unread) < len(members):
            raise Invalid(f"it has no {DOCUMENT}, or has a member twice")
        needed = sum(m.file_size * (JSON_WEIGHT if m.filename in (DOCUMENT, CHECKSUMS) else 1) for m in members)
        if needed > limit:
            raise TooLarge(needed, limit)
        self._digests: dict[str, str] = {}

    def _read(self, name: str) -> bytearray:
        """A member, once. Memory is taken as its bytes arrive, and never beyond its declared size."""
        member = self._unread.pop(name, None)
        if member is None:
            raise Invalid(f"{name:.60} is absent")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise Invalid(f"{name} is compressed by an unknown method")
        content = bytearray()
        with _zip_errors(), self._archive.open(member) as stream:
            while part := stream.read(_CHUNK):
                content += part
        return content

    def document(self) -> Any:
        content = self._read(DOCUMENT)
        self._document_digest = hashlib.sha256(content).hexdigest()
        try:
            return json.loads(content)
        except (ValueError, RecursionError):
            raise Invalid(f"{DOCUMENT} is not JSON") from None

    def verify(self) -> None:
        """Check the document and the list of members. Arrays are checked as they are read."""
        lines = self._read(CHECKSUMS).decode("ascii", "replace").splitlines()
        self._digests = {line[66:]: line[:64] for line in lines}
        if self._digests.keys() != {DOCUMENT, *self._unread}:
            raise Invalid("it was altered: its members are not those that its checksums list")
        if self._digests[DOCUMENT] != self._document_digest:
            raise Invalid(f"it was altered: {DOCUMENT} does not match its checksum")

    def array(self, number: int) -> Array:
        name = f"arrays/{number}.npy"
        content = self._read(name)
        if self._digests[name] != hashlib.sha256(content).hexdigest():
            raise Invalid(f"it was altered: {name} does not match its checksum")
        start = 10 + int.from_bytes(content[8:10], "little")
        header = _NPY_HEADER.fullmatch(content[10 : min(start, 256)].decode("latin-1"))
        if not content.startswith(_NPY) or header is None:
            raise Invalid(f"{name} is not an array of numbers")
        dtype = np.dtype(header[1])
        shape = tuple(map(int, re.findall("[0-9]+", header[3])))
        if math.prod(shape) * dtype.itemsize != len(content) - start or math.prod(filter(None, shape)) > 2**40:
            raise Invalid(f"{name} does not have the size that its header states")
        values = np.frombuffer(content, dtype, offset=start).reshape(shape, order="F" if header[2] == "True" else "C")
        return values if dtype.isnative else values.astype(dtype.newbyteorder("="))

    def finish(self) -> None:
        if self._unread:
            raise Invalid(f"nothing refers to its member {next(iter(self._unread))!r:.60}")
