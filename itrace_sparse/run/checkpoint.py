"""Checkpoint files. docs/embedding.md describes the format."""

import contextlib
import json
import os
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ..linalg.space import VectorSpace
from ..linalg.stopwatch import Task, timed
from ..state import Snapshot
from .migration import from_version_2
from .monitor import History

_FORMAT = "itrace_sparse checkpoint"
_VERSION = 3
_SECONDS_BETWEEN_WRITES = 30  # for each second that a write takes
# Windows refuses a rename while a reader, such as a virus scanner, has either file open.
_RENAME_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 1.0)
_DAMAGE = (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError, OSError, RuntimeError)
_START_AFRESH = "It was left as it is. Delete it, or choose another path, to start afresh."


class Checkpoint:
    """Only rank 0 touches the file."""

    def __init__(
        self, path: str | os.PathLike[str], space: VectorSpace, identity: dict[str, Any], history: History
    ) -> None:
        self._path = Path(path).resolve()  # user code may change the working directory
        self._space = space
        self._identity = identity | {"variables": space.dimension}
        self._history = history
        self._unsaved: Snapshot | None = None
        self._next_write = 0.0

    def refusal(self, cause: str) -> ValueError:
        return ValueError(f"The checkpoint {self._path} {cause}. {_START_AFRESH}")

    def offer(self, snapshot: Snapshot) -> None:
        """Keep the latest snapshot, and write it unless the last write was too recent."""
        self._unsaved = snapshot
        if not self._space.everywhere(self._space.rank > 0 or time.perf_counter() < self._next_write):
            self.flush()

    def flush(self) -> None:
        if self._unsaved is not None:
            self._write(
                self._unsaved | {"history": self._history.columns(self._unsaved["state"]["iteration"] + 1)}
            )
            self._unsaved = None

    @timed(Task.CHECKPOINT)
    def _write(self, snapshot: Snapshot) -> None:
        started = time.perf_counter()
        arrays, numbers = {}, {}
        for section, entries in snapshot.items():
            numbers[section] = {name: v for name, v in entries.items() if not isinstance(v, np.ndarray)}
            for name, value in entries.items():
                if name not in numbers[section]:
                    arrays[f"{section}.{name}"] = (
                        value if _is_whole(section, name) else self._space.gather(value)
                    )
        header = {"format": _FORMAT, "version": _VERSION, "identity": self._identity, "numbers": numbers}
        text = json.dumps(header, default=lambda scalar: scalar.item())  # numpy's
        with self._space.together():
            if self._space.rank == 0:
                self._replace_file(arrays | {"header": np.frombuffer(text.encode(), np.uint8)})
        finished = time.perf_counter()
        self._next_write = finished + _SECONDS_BETWEEN_WRITES * (finished - started)

    def _replace_file(self, arrays: dict[str, Any]) -> None:
        partial = self._path.with_name(self._path.name + ".partial")
        try:
            with partial.open("wb") as file:
                np.savez(file, **arrays)
                file.flush()
                os.fsync(file.fileno())
            _rename(partial, self._path)
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write the checkpoint {self._path}: {error.strerror or error}. "
                "Its folder must exist, be writable and have room for two copies, "
                "and no other program may keep the file open.",
            ) from error
        finally:
            with contextlib.suppress(OSError):
                partial.unlink()
        _sync_folder(self._path.parent)

    @timed(Task.CHECKPOINT)
    def read(self) -> Snapshot | None:
        space = self._space
        snapshot: Any = None
        version = _VERSION
        vectors: dict[tuple[str, str], Any] = {}
        with space.together():
            if space.rank == 0 and self._path.exists():
                snapshot, vectors, version = self._read_file()
        snapshot, keys, version = space.share((snapshot, list(vectors), version))
        for section, name in keys:
            snapshot[section][name] = space.scatter(vectors.get((section, name)))
        return snapshot if version == _VERSION else from_version_2(snapshot)

    def _read_file(self) -> tuple[Snapshot, dict[tuple[str, str], Any], int]:
        with self._path.open("rb") as file:
            try:
                with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                    arrays = dict(archive)
                header = json.loads(arrays.pop("header").tobytes())
                is_ours, version = header["format"] == _FORMAT, header["version"]
            except _DAMAGE as error:
                raise self.refusal(f"is cut short, damaged or no checkpoint at all ({error})") from error
        if not is_ours:
            raise self.refusal("was written by another program")
        if version not in (1, 2, _VERSION):
            raise self.refusal(f"has format version {version}, which needs a newer itrace_sparse")
        for name, ours in self._identity.items():
            if (theirs := header["identity"].get(name)) != ours:
                raise self.refusal(f"is from a run with {name} = {theirs!r}, but this one has {ours!r}")
        snapshot, vectors = header["numbers"], {}
        for key, array in arrays.items():
            section, _, name = key.partition(".")
            if _is_whole(section, name):
                snapshot[section][name] = array
            elif array.shape == (self._space.dimension,):
                vectors[section, name] = array.astype(np.float64)
            else:
                raise self.refusal(f"is damaged: {key} has shape {array.shape}")
        if ("state", "x") not in vectors:
            raise self.refusal("is damaged: it holds no point")
        return snapshot, vectors, version


def _is_whole(section: str, name: str) -> bool:
    """Any other array has an entry for each unknown, and is split over the ranks."""
    return section == "history" or name.startswith("matrix_")


def _rename(source: Path, target: Path) -> None:
    for pause in _RENAME_PAUSES:
        with contextlib.suppress(OSError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut. Windows and some network file systems have no way to."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
