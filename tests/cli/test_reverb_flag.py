"""``--reverb``, and ``--prior`` with ``--method``."""

import json
from pathlib import Path

import numpy as np
import pytest
from command_line import (  # noqa: F401
    RATE,
    clip,
    in_empty_folder,
    report,
    save,
    sources,
    torchiva,
    written,
)
from helpers import error

import torchiva as library
from benchmarks.common.scoring import gains
from torchiva.files.request import METHODS


@pytest.fixture
def mixture(scene):
    audio = scene("paper2", 15).mixture[:, :48000].numpy()
    save("a.wav", audio, subtype="FLOAT")
    return audio


def run(*arguments, exit_code=0):
    result = torchiva("separate", "a.wav", "-o", "out", "--blind", *arguments)
    assert result.exit_code == exit_code, result.output
    return result


def forget_reverb():
    """Make the manifest one of a release without the option."""
    path = Path("out/a/.torchiva.json")
    manifest = json.loads(path.read_text())
    del manifest["settings"]["reverb"]
    del manifest["settings"]["blind"]
    path.write_text(json.dumps(manifest | {"version": 1}))


@pytest.mark.parametrize("reverb", [None, "remove", "ignore"])
def test_the_command_gives_what_the_function_gives(mixture, reverb):
    run(*["--reverb", reverb] * bool(reverb))
    expected = library.separate(mixture, RATE, reverb=reverb)
    np.testing.assert_allclose(sources("out/a"), expected, atol=1e-5)
    assert report()[0]["settings"]["reverb"] == (reverb or "keep")


def test_a_method_ignores_the_echo_unless_told():
    save("a.wav")
    run("--method", "auxiva")
    run("--method", "auxiva", "--reverb", "ignore")
    assert "another --reverb" in run("--method", "auxiva", "--reverb", "keep", exit_code=1).stderr


def test_earlier_results_count_as_done_and_are_never_mixed_with_new_ones(mixture):
    run("--reverb", "ignore")
    forget_reverb()
    before = written()
    run()
    run("--reverb", "ignore")
    assert "another --reverb" in run("--reverb", "keep", exit_code=1).stderr
    assert written() == before

    Path("out/a/source_2.wav").unlink()
    assert "an earlier release" in run(exit_code=1).stderr
    run("--overwrite")
    assert error(sources("out/a"), library.separate(mixture, RATE)) < 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_the_prior_improves_every_method(scene, method):
    talk = scene("paper2", 2)
    save("a.wav", talk.mixture.numpy(), subtype="FLOAT")
    run("--method", method)
    blind = gains(talk, sources("out/a")).sdr
    run("--method", method, "--prior", "speech", "--overwrite")
    assert gains(talk, sources("out/a")).sdr > blind
