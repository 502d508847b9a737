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
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from itertools import chain
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from ..audio.signal import Signal
from ..errors import InputError, shown
from .manifest import MANIFEST, Manifest, read_manifest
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


class Overtaken(InputError):
    """Another run has put other results into a job's folder."""


def publish(
    job: Job,
    manifest: Manifest,
    audio: dict[str, Signal],
    extras: dict[str, bytes],
    workspace: Path,
    locked: Callable[[], AbstractContextManager[None]],
) -> None:
    """Write the mono ``audio`` and the ``extras`` under their names, all or nothing."""
    draft = workspace / uuid.uuid4().hex
    draft.mkdir()
    contents: dict[str, Iterable[bytes | memoryview]] = {
        name: chain([wav_header(int(x.sample_rate), x.n_samples)], map(wav_samples, x.blocks()))
        for name, x in audio.items()
    }
    # The manifest comes last: a source that is newer than that was edited.
    contents |= {name: [data] for name, data in (extras | {MANIFEST: manifest.encode()}).items()}
    try:
        with ExitStack() as stack:
            files = [stack.enter_context((draft / f"{n}.part").open("wb")) for n in contents]
            for file, parts in zip(files, contents.values(), strict=True):
                file.writelines(parts)
                file.flush()
            for file in files:
                os.fsync(file.fileno())
        for name in contents:
            os.rename(draft / f"{name}.part", draft / name)
        job.folder.parent.mkdir(parents=True, exist_ok=True)
        with locked():
            _move(draft, job, manifest, [*audio, *extras])
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _move(draft: Path, job: Job, manifest: Manifest, names: list[str]) -> None:
    target = job.folder
    try:
        draft.rename(target)
        return
    except OSError:
        if not target.is_dir():
            raise
    there, remedy = read_manifest(target), "add `overwrite=True` or choose another `output`"
    if there is not None and there != job.earlier and not there.is_like(manifest):
        raise Overtaken(f"another run has just put other results in {shown(target)}; {remedy}")
    is_completed = there and not job.stale and any((target / n).exists() for n in there.sources)
    if there is not None and is_completed and there.sources != manifest.sources:
        raise Overtaken(f"{shown(target)} holds other talkers than were now found; {remedy}")
    # In this order, a kill at any point leaves only files that the manifest there explains.
    for name in job.stale:
        (target / name).unlink(missing_ok=True)
    (draft / MANIFEST).replace(target / MANIFEST)
    for name in names:
        if not os.path.lexists(target / name):
            (draft / name).rename(target / name)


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
