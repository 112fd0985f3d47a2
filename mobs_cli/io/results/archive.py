"""Versioned .npz files are read without pickle, and with their sizes checked before allocating."""

import io
import json
import math
import os
import tokenize
import zipfile
import zlib
from typing import Any

import numpy as np

from mobs_cli import limits
from mobs_cli.errors import MobsError

MAGIC = b"PK\x03\x04"
LARGEST_ARRAY_BYTES = 8 << 30
DEFLATE_RATIO = 1100  # no deflate stream expands more
_DAMAGE = (zipfile.BadZipFile, zlib.error, tokenize.TokenError, ValueError, EOFError, OSError, RuntimeError)


def archive_bytes(kind: str, version: int, arrays: dict[str, Any]) -> bytes:
    """The same arrays give the same bytes. Dictionaries are stored as JSON text."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, value in (
            {"format": kind, "format_version": version, "members": list(arrays)} | arrays
        ).items():
            array = np.asarray(json.dumps(value, allow_nan=False) if isinstance(value, dict) else value)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    return buffer.getvalue()


def archive_kind(path: str) -> str | None:
    """Give what an archive says that it holds, `unknown` if it doesn't, and None for any other file."""
    if not os.path.isfile(path):  # never take bytes from a pipe
        return "unknown" if path.endswith(".npz") else None
    with open(path, "rb") as file:
        if file.read(len(MAGIC)) != MAGIC:
            return "unknown" if path.endswith(".npz") else None
        try:
            with zipfile.ZipFile(file) as archive:
                return str(_read_member(archive, archive.getinfo("format.npy")))
        except (KeyError, *_DAMAGE):
            return "unknown"


def _read_member(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(info) as member:
        major, _ = np.lib.format.read_magic(member)
        read_header = (
            np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read_header(member)
        size = math.prod(shape) * dtype.itemsize
        if dtype.hasobject:
            raise ValueError(f"{info.filename} holds pickled objects, which are never loaded")
        if size > min(info.file_size, DEFLATE_RATIO * info.compress_size, LARGEST_ARRAY_BYTES):
            raise ValueError(f"{info.filename} claims an impossible shape {shape}")
        if max(shape, default=0) > limits.MAX_SAMPLES:
            raise ValueError(f"{info.filename} has shape {shape}, past the limit of {limits.MAX_SAMPLES:,}")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


class Archive:
    """It holds the arrays of a file of the given kind, such as `baseline`, that `command` writes."""

    def __init__(self, path: str, kind: str, newest: int, command: str) -> None:
        self.path, self._kind, self._command = path, kind, command
        self._arrays = self._read()
        if "format_version" not in self._arrays or ("format" in self and self.text("format") != kind):
            raise MobsError(f"{path}: this is not a mobs {kind}: give a file written by `{command}`")
        self.version = int(self.array("format_version", "iu", ()))
        if self.version > newest:
            raise MobsError(
                f"{path}: {kind} format {self.version} is newer than this mobs reads ({newest}): upgrade mobs"
            )
        self.require(self.version >= 1, f"its format version is {self.version}")
        for name in self.array("members", "U", (None,)):  # a damaged zip directory can hide optional ones
            self.require(name in self, f"it has no `{name}`")

    def _read(self) -> dict[str, np.ndarray]:
        try:
            with open(self.path, "rb") as file:
                start = file.read(len(MAGIC))
                if start != MAGIC:
                    raise MobsError(
                        f"{self.path}: this is not a mobs {self._kind} (.npz): "
                        f"give a file written by `{self._command}`"
                    )
                with zipfile.ZipFile(file if file.seekable() else io.BytesIO(start + file.read())) as archive:
                    members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
                    return {info.filename[:-4]: _read_member(archive, info) for info in members}
        except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
            raise MobsError(f"{self.path}: cannot read ({error.strerror}): check the path") from error
        except _DAMAGE as error:
            raise self.damaged(str(error)) from error

    def damaged(self, what: str) -> MobsError:
        return MobsError(f"{self.path}: damaged {self._kind} ({what}): make it again with `{self._command}`")

    def require(self, condition: bool | np.bool_, what: str) -> None:
        if not condition:
            raise self.damaged(what)

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def array(
        self, name: str, kinds: str, shape: tuple[int | None, ...], more_axes: bool = False
    ) -> np.ndarray:
        """Give an array whose dtype kind is in `kinds` and whose shape matches. None matches any length."""
        self.require(name in self, f"it has no `{name}`")
        array = self._arrays[name]
        axes_fit = array.ndim >= len(shape) if more_axes else array.ndim == len(shape)
        lengths_fit = all(want in (None, got) for want, got in zip(shape, array.shape, strict=False))
        self.require(array.dtype.kind in kinds or array.size == 0, f"`{name}` has type {array.dtype}")
        self.require(axes_fit and lengths_fit, f"`{name}` has shape {array.shape}")
        self.require(array.dtype.kind != "f" or np.isfinite(array).all(), f"`{name}` is not finite")
        return array

    def text(self, name: str) -> str:
        return str(self.array(name, "U", ()))

    def mapping(self, name: str) -> dict[str, Any]:
        try:
            content = json.loads(self.text(name))
        except json.JSONDecodeError as error:
            raise self.damaged(f"`{name}` is not JSON") from error
        self.require(isinstance(content, dict), f"`{name}` is not a JSON object")
        return content
