"""Recordings that tests build themselves, from synthetic voices in a simple room."""

import functools

import numpy as np
import soundfile
import torch
from scipy.signal import lfilter, oaconvolve

from benchmarks.common.conversations import Conversation, at_a_table, sdr_table, speak
from benchmarks.common.simulation import synthetic_voice
from torchiva.cli.demo import RECORDING

RATE = 16000
VOICES = (0, 4, 2, 6, 1, 5, 3, 7)


def voices():
    return [synthetic_voice(index) for index in VOICES]


def response(degrees, n_mics, seed=0):
    """The direct sound at a ring of 15 cm, and an echo that dies away in 0.3 s."""
    angles = 2 * np.pi * np.arange(n_mics) / n_mics - np.radians(degrees)
    taps = np.arange(4000)
    direct = np.sinc(taps - 40 - 3.5 * np.cos(angles)[:, None])
    echo = np.random.default_rng([seed, round(degrees * 100)]).standard_normal(direct.shape)
    return direct + 0.025 * echo * np.exp(-taps / 700) * (taps > 100)


def talk(script, seconds, n_mics=2, seats=(25, 150, 90, 270, 210, 325, 55, 120), snr_db=30):
    dry = speak(voices(), script, seconds)
    images = np.stack(
        [
            oaconvolve(speech[None], response(seat, n_mics), axes=1)[:, : len(speech)]
            for speech, seat in zip(dry, seats, strict=False)
        ]
    )
    images *= 0.03 / images[:, 0][dry != 0].std()
    noise = np.random.default_rng(0).standard_normal(images.shape[1:]) * 0.03 / 10 ** (snr_db / 20)
    return Conversation((images.sum(0) + noise).astype("f"), images[:, 0].astype("f"), script)


@functools.cache
def overlapped(n_mics=2, seconds=8):
    """Two talkers at once."""
    return talk([(0, 0, seconds), (1, 0, seconds)], seconds, n_mics)


def in_turns(order, each=3.0, overlap=0.7):
    """A script for the talkers in ``order``, and its length."""
    script = [
        (k, 0.5 + n * (each - overlap), 0.5 + n * (each - overlap) + each)
        for n, k in enumerate(order)
    ]
    return script, script[-1][2] + 0.7


@functools.cache
def table(n_people=2, n_turns=4):
    script, seconds = in_turns([k % n_people for k in range(max(n_turns, n_people))], overlap=1.2)
    return at_a_table(voices(), script, seconds, seed=n_people)


def sdr(references, tracks):
    """Of the best track for each reference, in dB."""
    return sdr_table(np.asarray(references), np.asarray(tracks)).max(1)


@functools.cache
def images(n_mics=2, seconds=5):
    """Two talkers at every microphone, ``(2, mics, samples)``. The first is the softer."""
    size = seconds * RATE
    heard = [
        oaconvolve(v[None, :size], response(seat, n_mics), axes=1)[:, :size]
        for v, seat in zip(voices(), (25, 150), strict=False)
    ]
    heard = torch.from_numpy(np.stack(heard)).float()
    return heard / heard.std((1, 2), keepdim=True) * torch.tensor([0.02, 0.03]).view(2, 1, 1)


@functools.cache
def in_noise(n_talkers=2, n_mics=2, snr_db=5.0, seconds=5):
    """The demo's voices at once, and a machine that clanks in one place and rumbles all round."""
    size, rng = seconds * RATE, np.random.default_rng(0)

    def heard(signal, seat):
        image = oaconvolve(signal[None, :size], response(seat, n_mics), axes=1)[:, :size]
        return image / image[0].std()

    speech = soundfile.read(RECORDING)[0].T[2 : 2 + n_talkers]
    talkers = 0.03 * np.stack([*map(heard, speech, (25, 150))])
    hiss, *rumbles = lfilter([1], [1, -0.8], rng.standard_normal((5, size)))
    noise = heard(hiss * np.exp(-(np.arange(size) % 5000) / 700), 95)
    noise += 0.2 * sum(map(heard, rumbles, (0, 70, 200, 290)))
    noise *= talkers.sum(0)[0].std() / noise[0].std() / 10 ** (snr_db / 20)
    script = [(talker, 0, seconds) for talker in range(n_talkers)]
    return Conversation((talkers.sum(0) + noise).astype("f"), talkers[:, 0].astype("f"), script)
