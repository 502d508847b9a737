"""Write results in a hidden folder, then move them into place whole."""

import math
import os
import shutil
import socket
import time
import uuid
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock, Timeout

from ..base.errors import shown
from .manifest import MANIFEST, TURN_FOLDER, Manifest, read_manifest
from .ownership import Ownership, Refusal, owned
from .plan import Job

SCRATCH = ".torchiva"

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


class Overtaken(Refusal):
    """Another run has put other results into a job's folder."""


def publish(
    job: Job,
    manifest: Manifest,
    contents: Mapping[str, Callable[[BinaryIO], object]],
    workspace: Path,
    locked: Callable[[], AbstractContextManager[None]],
    ownership: Ownership,
) -> None:
    """Have each of ``contents`` write the file of its name, all or nothing."""
    draft = workspace / uuid.uuid4().hex
    # The manifest comes last: a source that is newer than that was edited.
    writers = {**contents, MANIFEST: lambda file: file.write(manifest.encode())}
    try:
        for name, write in writers.items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            with (draft / f"{name}.part").open("wb") as file:
                write(file)
        for name in writers:
            with (draft / f"{name}.part").open("r+b") as written:
                os.fsync(written.fileno())
            os.rename(draft / f"{name}.part", draft / name)
        job.folder.parent.mkdir(parents=True, exist_ok=True)
        with locked():
            _move(draft, job, manifest, [*contents], ownership)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _move(
    draft: Path, job: Job, manifest: Manifest, names: list[str], ownership: Ownership
) -> None:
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
    ours, replaces = owned(target, there), job.replaces
    if there and ours and not replaces and (others := _mismatch(there, manifest)):
        if not job.overwrite:
            raise Refusal(f"{shown(target)} holds {others}; {remedy}")
        replaces = True
    ownership.check(target, there, names, replaces)
    # In this order, a kill at any point leaves only files that the manifest there explains.
    for name in ours if replaces else ():
        (target / name).unlink()
    if replaces and there and there.turn_files:
        with suppress(OSError):
            (target / TURN_FOLDER).rmdir()
    (draft / MANIFEST).replace(target / MANIFEST)
    for name in names:
        if not os.path.lexists(target / name):
            (target / name).parent.mkdir(exist_ok=True)
            (draft / name).rename(target / name)


def _mismatch(earlier: Manifest, new: Manifest) -> str | None:
    """Why the ``new`` files cannot be added to the ``earlier`` ones."""
    for field, what in (("sources", "talkers"), ("n_samples", "lengths"), ("turn_files", "turns")):
        if getattr(earlier, field) != getattr(new, field):
            return f"other {what} than were now found"
    if not math.isclose(earlier.gain, new.gain, rel_tol=1e-3):
        return "files at a level at which the new ones would clip, so all must be turned down"
    return None
