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

import torchiva as library
from benchmarks.common.scoring import gains
from torchiva.files.request import METHODS


@pytest.fixture
def mixture(scene):
    audio = scene("paper2", 15).mixture[:, :48000].numpy()
    save("a.wav", audio, subtype="FLOAT")
    return audio


def run(*arguments, exit_code=0):
    result = torchiva("separate", "a.wav", "-o", "out", *arguments)
    assert result.exit_code == exit_code, result.output
    return result


def forget_reverb():
    """Make the manifest one of a release without the option."""
    path = Path("out/a/.torchiva.json")
    manifest = json.loads(path.read_text())
    del manifest["settings"]["reverb"]
    path.write_text(json.dumps(manifest))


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


def test_earlier_results_count_as_done_and_are_completed_as_they_were_begun(mixture):
    run("--reverb", "ignore")
    forget_reverb()
    before, expected = written(), sources("out/a")
    run()
    run("--reverb", "ignore")
    assert "another --reverb" in run("--reverb", "keep", exit_code=1).stderr
    assert written() == before

    Path("out/a/source_2.wav").unlink()
    run()
    np.testing.assert_array_equal(sources("out/a"), expected)
    run()


def test_earlier_results_of_a_method_with_a_prior_are_not_mixed_with_new_ones():
    save("a.wav", clip(n_samples=16000))
    options = "--method", "auxiva", "--prior", "speech"
    run(*options)
    forget_reverb()
    run(*options)
    Path("out/a/source_2.wav").unlink()
    assert "add --overwrite" in run(*options, exit_code=1).stderr


@pytest.mark.parametrize("method", METHODS)
def test_the_prior_improves_every_method(scene, method):
    talk = scene("paper2", 2)
    save("a.wav", talk.mixture.numpy(), subtype="FLOAT")
    run("--method", method)
    blind = gains(talk, sources("out/a")).sdr
    run("--method", method, "--prior", "speech", "--overwrite")
    assert gains(talk, sources("out/a")).sdr > blind
