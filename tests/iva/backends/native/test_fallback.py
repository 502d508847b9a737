"""Without a usable kernel, the package installs, runs and says what is missing."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from helpers import spectra

import torchiva
from torchiva.iva.backends import native
from torchiva.iva.backends.native import interface, library

ROOT = Path(__file__).parents[4]


@pytest.fixture
def patch():
    """A monkeypatch whose changes the loader sees, and then forgets."""
    with pytest.MonkeyPatch.context() as monkeypatch:
        library.kernel.cache_clear()
        yield monkeypatch
    library.kernel.cache_clear()


def assert_falls_back(reason):
    mixture = spectra()
    assert reason in native.status()
    assert torchiva.FasterIVA().backend_for(mixture) == "tensor"
    assert torchiva.FasterIVA(1)(mixture).isfinite().all()
    with pytest.raises(RuntimeError, match=reason):
        torchiva.FasterIVA(backend="native")(mixture)


@pytest.mark.slow
def test_without_a_compiler_the_wheel_builds_and_keeps_the_reason(tmp_path, patch):
    pytest.importorskip("setuptools", minversion="77")
    ignored = shutil.ignore_patterns("*.so", "__pycache__")
    shutil.copytree(ROOT / "torchiva", tmp_path / "torchiva", ignore=ignored)
    for name in ("setup.py", "pyproject.toml", "MANIFEST.in", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    missing = str(tmp_path / "no-such-compiler")
    subprocess.run(
        [sys.executable, "-c", "from setuptools.build_meta import *; build_wheel('dist')"],
        cwd=tmp_path,
        env=os.environ | {"CC": missing, "CXX": missing},
        check=True,
    )
    (wheel,) = (tmp_path / "dist").glob("torchiva-*-py3-none-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "installed")
    installed = tmp_path / "installed/torchiva/iva/backends/native"
    patch.setattr(library, "LIBRARY", installed / library.LIBRARY.name)
    patch.setattr(library, "BUILD_FAILURE", installed / library.BUILD_FAILURE.name)
    assert_falls_back("no-such-compiler")


def test_a_damaged_library(tmp_path, patch):
    patch.setattr(library, "LIBRARY", tmp_path / "damaged.so")
    library.LIBRARY.write_text("not a library")
    assert_falls_back("does not load")


def test_a_library_from_other_sources(kernel, patch):
    patch.setattr(interface, "VERSION", interface.VERSION + 1)
    assert_falls_back("built from other sources")


def test_an_instruction_set_that_the_processor_lacks(kernel, patch):
    patch.setenv("TORCHIVA_ISA", "avx1024")
    assert_falls_back("TORCHIVA_ISA is 'avx1024'")


def test_the_best_instruction_set_is_the_default(kernel, patch):
    cpu = Path("/proc/cpuinfo")
    if not cpu.exists():
        pytest.skip("reads /proc/cpuinfo")
    patch.delenv("TORCHIVA_ISA", raising=False)
    flags = cpu.read_text().split()
    best = "AVX-512" if "avx512dq" in flags else "AVX2" if "avx2" in flags else "baseline"
    assert native.status().startswith(best)
