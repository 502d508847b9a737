"""Walkers who may have traded tracks stay near the microphone."""

import numpy as np
import pytest
import soundfile
import torch
from helpers import error
from rooms import RATE

from benchmarks.conversations import leads_over_microphones
from torchiva import Pipeline
from torchiva.cli.demo import RECORDING
from torchiva.recording.talkers.turns import Diarization, Trajectory

N_BLOCKS = 80
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def followed(images, tracks, steadiness, confusion):
    """The microphones, and what the pipeline makes of a follower's ``tracks``."""
    mics = np.array([[1, 1], [0.8, 1.2]], "f") @ images
    path = Trajectory(0, torch.zeros(N_BLOCKS, 2, 2), np.ones(N_BLOCKS), steadiness, confusion)
    found = Diarization(np.full((2, N_BLOCKS), 255, np.uint8), [[path], [path]])
    steps = {"diarizer": lambda *_: found, "follower": lambda *_: torch.from_numpy(tracks)}
    return mics[:1], Pipeline(ref_mic=0, aligner=None, **steps)(mics, RATE).tracks


def two_voices():
    return soundfile.read(RECORDING, N_BLOCKS * 1024, dtype="float32")[0].T[2:4].copy()


def test_walkers_who_trade_tracks_halfway_lose_under_a_decibel():
    voice = two_voices()[0]
    images, half = np.stack([voice, np.roll(voice, 2 * RATE)]), len(voice) // 2
    traded = np.hstack([images[:, :half], images[::-1, half:]])
    mic, tracks = followed(images, traded, steadiness=0.0, confusion=0.35)
    assert leads_over_microphones(images, mic, traded).min() < -1
    assert leads_over_microphones(images, mic, tracks).min() > -1
    assert error(followed(images, images, steadiness=1.0, confusion=0.35)[1], images) < 1e-6


def test_walkers_whom_the_linker_is_sure_of_stay_apart():
    images = two_voices()
    assert error(followed(images, images, steadiness=0.0, confusion=0.01)[1], images) < 1e-6
