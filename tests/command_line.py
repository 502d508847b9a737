"""What the command line's tests share."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
from click.testing import CliRunner

from torchiva.cli import main
from torchiva.cli.demo import RECORDING

RATE = 16000
QUICK = ("--method", "fasteriva", "--n-iter", "2", "--n-fft", "256")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RANK", raising=False)


@functools.cache
def demo_audio():
    """Two microphones and two references, (4, samples)."""
    return soundfile.read(RECORDING, dtype="float32")[0].T


def clip(index=0, n_samples=4000):
    """A stereo mixture that differs for each index."""
    return demo_audio()[:2, 8000 + 500 * index :][:, :n_samples].copy()


def save(name, audio=None, rate=RATE, **options):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        options.setdefault("format", path.suffix[1:].upper())
        soundfile.write(file, (clip() if audio is None else audio).T, rate, **options)
    return path


def torchiva(*arguments, **options):
    """Run the command in this process. An exception, a traceback to a user, fails the test."""
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)


def separate(*arguments, exit_code=0, blind=True, **options):
    """With the quickest settings, for tests of everything but the separation."""
    flags = [*QUICK, "--blind"] if blind and "--turns" not in arguments else QUICK
    result = torchiva("separate", "-o", "out", *flags, *arguments, **options)
    assert result.exit_code == exit_code, result.output
    return result


def sources(folder):
    files = sorted(Path(folder).glob("source_*.wav"))
    return np.stack([soundfile.read(file, dtype="float32")[0] for file in files])


def assert_adds_up(folder, reference):
    np.testing.assert_allclose(sources(folder).sum(0), reference, atol=2e-4)


def report(output="out"):
    return [json.loads(line) for line in Path(output, "report.jsonl").read_text().splitlines()]


def written(output="out"):
    """Every result file with its identity on disk, which writing it again would change."""
    files = sorted(x for x in Path(output).rglob("source_*.wav") if ".torchiva" not in x.parts)
    return {file: (file.stat().st_ino, file.stat().st_mtime_ns) for file in files}


def result_folders(output="out"):
    return sorted({file.parent.relative_to(output).as_posix() for file in written(output)})
