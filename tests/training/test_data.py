"""The rooms, mixtures and loss that priors are trained on."""

import copy
from dataclasses import replace

import numpy as np
import pyroomacoustics
import pytest
import scipy.signal
import soundfile
import torch
from helpers import spectra
from hypothesis import given
from hypothesis import strategies as st
from pyroomacoustics.experimental import measure_rt60

from torchiva import priors
from torchiva.cli.demo import RECORDING
from torchiva.training import rooms
from torchiva.training.batches import draw_batch
from torchiva.training.mixtures import draw_mixtures
from torchiva.training.objective import Objective, best_order
from torchiva.training.speech import Clip, draw_talkers, hold_out
from torchiva.training.trainer import Trainer

CPU = torch.device("cpu")
ROOM = rooms.Room(
    size=np.array([5.0, 4.2, 3.1]),
    t60=0.35,
    mics=np.array([[2.0, 1.7, 1.2], [2.1, 1.7, 1.2]]),
    talkers=np.array([[3.1, 2.9, 1.6]]),
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def clips(tmp_path):
    voices = soundfile.read(RECORDING)[0].T[2:]
    found = []
    for index, voice in enumerate([*voices, *voices[:, ::-1]]):
        soundfile.write(path := tmp_path / f"{index}.wav", voice, 16000)
        found.append(Clip(path, 16000, len(voice)))
    return found


def test_arrays_span_two_centimetres_to_a_metre(rng):
    gaps = [np.linalg.norm(np.diff(rooms.draw_room(2, rng).mics, axis=0)) for _ in range(1000)]
    assert 0.02 <= min(gaps) < 0.022
    assert 0.9 < max(gaps) <= 1


@given(st.integers(2, 4), st.integers(0, 2**32))
def test_everything_is_inside_the_room(n_src, seed):
    room = rooms.draw_room(n_src, np.random.default_rng(seed))
    places = np.concatenate([room.mics, room.talkers])
    assert ((places > 0) & (places < room.size)).all()


@pytest.mark.parametrize("t60", [0.2, 0.7])
def test_responses_decay_as_asked(rng, t60):
    response = rooms.impulse_responses(replace(ROOM, t60=t60), rng)[0, 0].numpy()
    assert measure_rt60(response, 16000, decay_db=30) == pytest.approx(t60, rel=0.15)


def test_the_diffuse_tail_has_the_energy_of_the_image_sources_it_replaces(rng):
    absorption = -np.expm1(-0.161 * ROOM.size.prod() / 99.04 / ROOM.t60)  # 99.04 m² of surface
    walls = pyroomacoustics.Material(absorption)
    full = pyroomacoustics.ShoeBox(ROOM.size, fs=16000, materials=walls, max_order=25)
    full.add_microphone(ROOM.mics[0]).add_source(ROOM.talkers[0]).compute_rir()
    ours = rooms.impulse_responses(ROOM, rng)[0, 0].numpy()
    for part in (slice(0, 400), slice(400, 900), slice(900, 2000)):
        ratio = np.square(ours[part]).sum() / np.square(full.rir[0][0][part]).sum()
        assert abs(10 * np.log10(ratio)) < 2


def test_diffuse_noise_has_the_coherence_of_a_diffuse_field(rng):
    noise = torch.fft.irfft(rooms.diffuse_noise(ROOM.mics, 1, 2**18, rng))[0].numpy()
    hz, coherence = scipy.signal.coherence(*noise, fs=16000)
    np.testing.assert_allclose(coherence, np.sinc(2 * hz * 0.1 / 343) ** 2, atol=0.06)
    np.testing.assert_allclose(noise.std(-1), 1, atol=0.02)


def test_a_mixture_is_its_references_plus_some_noise(clips, rng):
    mixture, references = draw_mixtures(clips, 4, 3, 32768, rng)
    speech = references.sum(1)
    snr = 20 * (speech.norm(dim=-1) / (mixture[:, 0] - speech).norm(dim=-1)).log10()
    assert ((snr > 14.9) & (snr < 40.1)).all()


@pytest.mark.parametrize("sample_rate", [8000, 22050, 48000])
def test_short_files_of_any_rate_keep_their_pitch_but_for_the_speed(tmp_path, rng, sample_rate):
    tone = np.sin(2 * np.pi * 1000 * np.arange(sample_rate) / sample_rate)
    soundfile.write(tmp_path / "tone.wav", np.stack([tone, 0 * tone], -1), sample_rate)
    (talker,) = draw_talkers([Clip(tmp_path / "tone.wav", sample_rate, sample_rate)], 1, 48000, rng)
    assert 795 < torch.fft.rfft(talker).abs().argmax() / 3 < 1255
    assert talker[-16000:].std() > 0.5


def test_validation_speech_is_never_trained_on():
    training, held_out = hold_out(range(200))
    assert (training, held_out) == (list(range(192)), list(range(192, 200)))


@given(st.permutations(range(4)))
def test_references_are_matched_to_the_sources(order):
    references = spectra(4, batch=(1,))
    sources = references[:, order] + 0.02 * torch.randn_like(references)
    assert torch.equal(best_order(references, sources, torch.ones(17)), references[:, order])


def test_the_loss_ignores_the_talkers_order_and_falls_in_training(clips, rng):
    prior = priors.Neural(n_bands=24, width=16, channels=4)
    batch = draw_batch(clips, 2, prior.n_bands, CPU, rng)
    swapped = replace(batch, references=batch.references.flip(1))
    trainer = Trainer(prior, CPU, bf16=False)
    expected = Objective(prior)(swapped).item()
    losses = [trainer.step(copy.copy(batch), 3e-3) for _ in range(10)]
    assert losses[0] == pytest.approx(expected, abs=1e-4)
    assert losses[-1] < losses[0] - 0.1
