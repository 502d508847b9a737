"""Scores kept between runs, so that a peer separates each scene once."""

import functools
import hashlib
import json
from collections.abc import Callable
from pathlib import Path

import torchiva
from benchmarks.common.scenes import Scene
from benchmarks.common.scoring import Gains
from benchmarks.common.timing import cache_dir

FORMAT_VERSION = 1


def cached_gains(scene: Scene, method: str, compute: Callable[[], list[Gains]]) -> list[Gains]:
    """``compute()``, or what it gave before. ``method`` must name every setting and version."""
    path = _path(scene, method)
    if path.exists():
        return [Gains(*values) for values in json.loads(path.read_text())["gains"]]
    scores = compute()
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps({"scene": scene.name, "method": method, "gains": scores}))
    partial.replace(path)
    return scores


def is_cached(scene: Scene, method: str) -> bool:
    return _path(scene, method).exists()


@functools.cache
def package_digest() -> str:
    """A digest of torchiva's files, so that our cached scores never outlive a change to them."""
    files = sorted(Path(torchiva.__file__).parent.rglob("*"))
    contents = (p.read_bytes() for p in files if p.is_file() and p.parent.name != "__pycache__")
    return hashlib.sha256(b"".join(contents)).hexdigest()[:16]


def _path(scene: Scene, method: str) -> Path:
    key = hashlib.sha256(method.encode() + scene.mixture.numpy().tobytes()).hexdigest()
    folder = cache_dir() / f"scores-v{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    return folder / f"{key[:32]}.json"
