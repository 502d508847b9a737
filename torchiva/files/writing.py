"""Write results in a hidden folder, then move them into place whole.

Sources are mono 32-bit float WAV, which cannot clip, or RF64 where WAV is too small. soundfile
would do, but it turns a full disk into "System error" or a failed assertion.
"""

import os
import shutil
import socket
import struct
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
from filelock import FileLock, Timeout

from .manifest import MANIFEST, Manifest
from .plan import Job

SCRATCH = ".torchiva"

_LARGEST_RIFF = 2**32 - 1
_SAMPLE_BYTES = 4
_IEEE_FLOAT = 3
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_ABANDONED_SECONDS = 24 * 3600


@contextmanager
def workspace(scratch: Path) -> Iterator[Path]:
    """A folder for this process's drafts. Those that killed processes left behind are removed.

    A process holds a lock beside its folder, which the system releases however the process ends.
    Some shared file systems keep locks to each machine, so another's folder must also be long idle.
    """
    machine = _machine()
    for lock_path in scratch.glob("*.owner"):
        owner, folder = lock_path.stem.rpartition("-")[0], lock_path.with_suffix("")
        with suppress(Timeout, OSError):
            if owner in ("", machine) or _idle_seconds(lock_path, folder) > _ABANDONED_SECONDS:
                with FileLock(lock_path, timeout=0):
                    shutil.rmtree(folder, ignore_errors=True)
                    lock_path.unlink()
    folder = scratch / f"{machine}-{uuid.uuid4().hex}"
    lock_path = folder.with_suffix(".owner")
    try:
        with FileLock(lock_path):
            folder.mkdir()
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            lock_path.unlink()


def _machine() -> str:
    """Names the running kernel, which holds the locks. Containers on it differ in host name."""
    try:
        name = _BOOT_ID.read_bytes()
    except OSError:
        name = os.fsencode(socket.gethostname())
    return f"{zlib.crc32(name):08x}"


def _idle_seconds(lock_path: Path, folder: Path) -> float:
    paths = [lock_path, *filter(Path.exists, [folder]), *folder.rglob("*")]
    return time.time() - max(path.stat().st_mtime for path in paths)


class Draft(ExitStack):
    """One recording's results until `publish`. Leaving the context without it discards them."""

    def __init__(self, job: Job, workspace: Path, sort: bool) -> None:
        super().__init__()
        self._job, self._sort = job, sort
        self._folder = workspace / uuid.uuid4().hex
        self._folder.mkdir()
        self.callback(shutil.rmtree, self._folder, ignore_errors=True)
        self._sources: list[BinaryIO] = []
        self._extras: dict[str, BinaryIO] = {}
        self._energy = np.zeros(1)
        self.peak = 0.0

    @property
    def order(self) -> list[int]:
        """The rows of what was appended, in the order of their files: loudest first, if sorted."""
        return np.argsort(-self._energy * self._sort, kind="stable").tolist()

    def append(self, sources: np.ndarray) -> None:
        """Add the next samples, (sources, samples)."""
        layout = self._job.layout
        while len(self._sources) < len(sources):
            self._sources.append(self._create(str(len(self._sources))))
            self._sources[-1].write(wav_header(layout.sample_rate, layout.n_samples))
        for file, samples in zip(self._sources, sources, strict=True):
            file.write(wav_samples(samples))
        self._energy = self._energy + np.einsum("nt,nt->n", sources, sources)
        self.peak = max(self.peak, float(sources.max(initial=0)), -float(sources.min(initial=0)))

    def attach(self, name: str, content: bytes) -> None:
        self._extras[name] = self._create(name)
        self._extras[name].write(content)

    def publish(self, manifest: Manifest) -> None:
        files = {
            name: self._sources[row] for name, row in zip(manifest.sources, self.order, strict=True)
        }
        for file in self._sources:
            file.flush()  # Before the manifest is written: a source newer than that was edited.
        for file in self._extras.values():
            file.flush()
        self.attach(MANIFEST, manifest.encode())
        files |= self._extras
        for file in files.values():
            file.flush()
            os.fsync(file.fileno())
            file.close()
        for name, file in files.items():
            os.rename(file.name, self._folder / name)

        target = self._job.folder
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            self._folder.rename(target)
        except OSError:
            if not target.is_dir():
                raise
            self._merge_into(target, [name for name in files if name != MANIFEST])

    def _merge_into(self, target: Path, names: list[str]) -> None:
        """In this order, a kill at any point leaves only files that the manifest there explains."""
        for name in self._job.stale:
            (target / name).unlink(missing_ok=True)
        (self._folder / MANIFEST).replace(target / MANIFEST)
        for name in names:
            if not os.path.lexists(target / name):
                (self._folder / name).rename(target / name)

    def _create(self, name: str) -> BinaryIO:
        return self.enter_context((self._folder / f"{name}.part").open("wb"))


def wav_header(sample_rate: int, n_samples: int) -> bytes:
    data_bytes = n_samples * _SAMPLE_BYTES
    byte_rate = sample_rate * _SAMPLE_BYTES
    fmt = _riff_chunk(
        b"fmt ", "HHIIHHH", _IEEE_FLOAT, 1, sample_rate, byte_rate, _SAMPLE_BYTES, 32, 0
    )
    fact = _riff_chunk(b"fact", "I", min(n_samples, _LARGEST_RIFF))
    riff_bytes = len(b"WAVE" + fmt + fact) + 8 + data_bytes
    if riff_bytes <= _LARGEST_RIFF:
        return _tag(b"RIFF", riff_bytes) + b"WAVE" + fmt + fact + _tag(b"data", data_bytes)
    ds64 = _riff_chunk(b"ds64", "QQQI", riff_bytes - len(fact) + 36, data_bytes, n_samples, 0)
    return _tag(b"RF64", _LARGEST_RIFF) + b"WAVE" + ds64 + fmt + _tag(b"data", _LARGEST_RIFF)


def wav_samples(samples: np.ndarray) -> memoryview:
    return np.ascontiguousarray(samples, dtype="<f4").data


def _riff_chunk(name: bytes, fields: str, *values: int) -> bytes:
    body = struct.pack(f"<{fields}", *values)
    return _tag(name, len(body)) + body


def _tag(name: bytes, size: int) -> bytes:
    return name + struct.pack("<I", size)
