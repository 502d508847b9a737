"""Memory stays the same at any length, by the system's count, which includes torch's."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from rooms import in_turns, talk
from scipy.signal import resample_poly

ROOT = Path(__file__).parents[2]
MEASURE = """
import json, soundfile, torch, torchiva
from benchmarks.common.memory import peak_growth

def files(name):
    quick = dict(method="fasteriva", n_iter=1, n_fft=1024, hop_length=512)
    return peak_growth(lambda: torchiva.separate_files(name, "out", rest=True, blind=True, **quick))

def turns(name):
    quick = dict(iva=torchiva.FasterIVA(n_iter=1), n_fft=1024, hop_length=512)
    return peak_growth(lambda: torchiva.Pipeline(n_src="auto", rest=True, **quick)(name))

def arrays(name):
    audio = soundfile.read(name, dtype="int16")[0].T
    turns = [("a", 0, 3), ("a", 40, 42)]
    call = lambda: torchiva.separate_talkers(audio, 48000, turns=turns, reverb="ignore")
    return peak_growth(call) - 4 * audio.shape[1]  # Less the track.

def hoard(name):
    return peak_growth(lambda: torch.ones(2, soundfile.info(name).frames))

torch.set_num_threads(1)
turns("1.wav"), files("1.wav")  # Imports happen here.
print(json.dumps({f.__name__: f("4.wav") - f("2.wav") for f in (files, turns, arrays, hoard)}))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_does_not_grow_with_length(tmp_path):
    script, _ = in_turns([0, 1] * 6, overlap=0.6)
    piece = resample_poly(talk(script, 30).mixture, 3, 1, axis=1)
    for repeats in (1, 2, 4):
        soundfile.write(tmp_path / f"{repeats}.wav", np.tile(piece, repeats).T, 48000)
    # All but small blocks then go back to the system as soon as they are freed. On the heap they
    # would leave holes, whose total differs by 10 MB from one run to the next.
    env = os.environ | {"MALLOC_MMAP_THRESHOLD_": "65536", "MALLOC_ARENA_MAX": "1"}
    env["PYTHONPATH"] = str(ROOT)
    run = subprocess.run(
        [sys.executable, "-c", MEASURE], cwd=tmp_path, env=env, capture_output=True
    )
    assert run.returncode == 0, run.stderr.decode()
    growth, more_audio = json.loads(run.stdout), 2 * 4 * piece.size
    assert growth.pop("hoard") == pytest.approx(more_audio, rel=0.1)
    assert max(growth.values()) < more_audio / 3, growth
    assert soundfile.info(tmp_path / "out/4/source_2.wav").frames == 4 * piece.shape[1]
