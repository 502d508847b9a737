"""The tests can run from an unpacked sdist."""

import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ("benchmarks", "docs", "examples", "tests", "torchiva")
FILES = ("*.md", "*.cff", "LICENSE", "MANIFEST.in", "pyproject.toml", "setup.*")


@pytest.mark.slow
def test_the_sdist_holds_all_that_the_tests_need_and_nothing_built(tmp_path):
    # A copy, because setuptools would also take what an earlier build listed in the egg-info.
    built = ("__pycache__", "*.so", "build-failure.txt")
    ignored = shutil.ignore_patterns(*built, ".gitignore", ".DS_Store")
    for name in FOLDERS:
        shutil.copytree(ROOT / name, tmp_path / name, ignore=ignored)
    for path in (path for pattern in FILES for path in ROOT.glob(pattern)):
        shutil.copy(path, tmp_path)
    needed = {p.relative_to(tmp_path).as_posix() for p in tmp_path.rglob("*") if p.is_file()}
    unwanted = {"tests/helpers.pyc", "torchiva/iva/backends/native/kernel.ctypes.so"}
    for name in unwanted:
        (tmp_path / name).touch()

    build = "from setuptools.build_meta import build_sdist; build_sdist('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True)
    (sdist,) = (tmp_path / "dist").glob("*.tar.gz")
    with tarfile.open(sdist) as archive:
        held = {name.partition("/")[2] for name in archive.getnames()}
    assert needed - held == set()
    assert unwanted & held == set()
