"""Hum, tones and offsets do not steer the filters."""

import numpy as np
import pytest
import torch
from command_line import in_empty_folder, save, sources, torchiva  # noqa: F401
from helpers import error
from rooms import RATE, in_turns, overlapped, sdr, talk, voices

from benchmarks.common.scenes import Scene
from benchmarks.recordings import hum_loss, with_hum
from torchiva import Separator, Stream, separate
from torchiva.io.scratch import Scratch
from torchiva.io.signal import Signal
from torchiva.recording.prepare.tones import ToneFinder, without_tones


def as_scene(conversation):
    return Scene("", torch.from_numpy(conversation.mixture), torch.from_numpy(conversation.images))


@pytest.mark.parametrize(("hertz", "wander"), [(50, 0), (60, 0), (49.7, 0.01), (60.2, 0.01)])
def test_hum_as_loud_as_the_speech_costs_little(hertz, wander):
    assert hum_loss(as_scene(overlapped()), hertz, wander) < 1.5


@pytest.mark.parametrize("hertz", [0, 997, 3150.5])
@pytest.mark.parametrize("levels", [(0.1, -0.06), (0, 0.1)])
def test_a_tone_or_an_offset_is_shared_out_untouched(hertz, levels):
    scene = overlapped()
    tone = np.outer(levels, np.cos(2 * np.pi * hertz * np.arange(scene.mixture.shape[1]) / RATE))
    tracks = separate(scene.mixture + tone, RATE)
    np.testing.assert_allclose(tracks.sum(0), scene.mixture[0] + tone[0], atol=1e-4)
    clean = sdr(scene.images, separate(scene.mixture, RATE))
    assert sdr(scene.images, tracks - tone[0] / 2).mean() > clean.mean() - 1.5


def test_speech_and_noise_hold_no_steady_part():
    for audio in (
        overlapped().mixture,
        np.stack(voices()),
        np.random.default_rng(0).normal(size=(2, 99999)),
    ):
        assert ToneFinder()(torch.from_numpy(audio), RATE) is None


def test_a_long_file_with_hum():
    scene = talk(*in_turns([0, 1] * 8))
    humming = with_hum(as_scene(scene), 50.1, 0).numpy()
    save("in/clean.wav", scene.mixture, subtype="FLOAT")
    save("in/hum.wav", humming, subtype="FLOAT")
    torchiva("separate", "in", "-o", "out", "--blind")
    np.testing.assert_allclose(sources("out/hum").sum(0), humming[0], atol=1e-4)
    tracks = sources("out/hum") - (humming - scene.mixture)[0] / 2
    assert sdr(scene.images, tracks).mean() > sdr(scene.images, sources("out/clean")).mean() - 3


def test_unsigned_samples_are_centred():
    signed = np.round(overlapped().mixture[:, :32000] * 300).clip(-128, 127)
    unsigned = (signed + 128).astype(np.uint8)
    assert error(separate(unsigned, RATE), separate(signed, RATE)) < 1e-5
    for layer in (lambda: Separator(RATE), lambda: Stream(RATE, 2)):
        assert error(layer()(torch.from_numpy(unsigned)), layer()(torch.tensor(signed))) < 1e-5


def test_hum_is_fitted_once_and_only_where_it_is():
    audio, searched = np.tile(overlapped().mixture, 6)[:, : 36 * RATE].astype("f"), []
    hum = 0.1 * np.sin(2 * np.pi * 50 * np.arange(14 * RATE) / RATE, dtype="f")
    humming = Signal.of(audio + np.pad(hum, (22 * RATE, 0)), RATE)

    def find(part, rate):
        searched.append(part.shape[1])
        return ToneFinder()(part, rate)

    clean = without_tones(humming, find, Scratch())
    np.testing.assert_array_equal(clean.read(RATE, 20 * RATE), audio[:, RATE : 20 * RATE])
    assert (clean.read(25 * RATE) - audio[:, 25 * RATE :]).std() < 0.1 * hum.std()
    assert sum(searched) < 1.2 * audio.shape[1]
