"""``Denoiser``, as a module on its own."""

import math
import pickle

import numpy as np
import pytest
import soundfile
import torch
from helpers import degenerate_waveforms, error
from rooms import RATE, in_noise, sdr
from torchaudio.functional import resample

from torchiva import Denoiser, priors
from torchiva.cli.demo import RECORDING
from torchiva.frontend.denoise.networks import DENOISER_FILE


@pytest.fixture(scope="module")
def denoiser():
    return Denoiser()


def noisy(seconds=5):
    """A microphone as its own separator's only output, and the talker in it."""
    scene = in_noise(1)
    microphone, talker = (
        torch.from_numpy(x[0, : seconds * RATE]) for x in (scene.mixture, scene.images)
    )
    return microphone[None], microphone, talker[None]


@pytest.mark.parametrize("rate", [8000, 16000, 22050, 44100, 48000])
def test_it_removes_noise_at_any_rate(denoiser, rate):
    sources, microphone, talker = (resample(x, RATE, rate) for x in noisy())
    assert error(denoiser(sources, microphone, rate), talker) < 0.7 * error(sources, talker)


def test_clean_speech_passes(denoiser):
    voices = torch.from_numpy(soundfile.read(RECORDING, dtype="float32")[0].T[2:])
    assert sdr(voices, denoiser(voices.unsqueeze(1), voices, RATE)[:, 0]).min() > 30


def test_the_band_above_8_khz_is_kept_with_the_voice_and_turned_down_without(denoiser):
    voice = torch.from_numpy(soundfile.read(RECORDING, dtype="float32")[0][: 3 * RATE, 2])
    voice = resample(voice, RATE, 48000)
    treble = voice.diff(n=2, prepend=voice[:2]) * torch.cos(torch.arange(len(voice)) * math.pi)
    hiss = 0.1 * voice.std() * torch.randn_like(voice)

    def above(x):
        return torch.fft.rfft(x)[..., len(voice) // 6 + 100 :]

    heard = voice + treble
    assert error(above(denoiser(heard[None], heard, 48000)[0]), above(heard)) < 0.2
    assert above(denoiser(hiss[None], hiss, 48000)).norm() < 0.5 * above(hiss).norm()


@pytest.mark.parametrize("level", [1e-25, 1e25])
def test_the_level_does_not_matter(denoiser, level):
    sources, microphone, _ = noisy(1)
    scaled = denoiser(sources * level, microphone * level, RATE) / level
    assert error(scaled, denoiser(sources, microphone, RATE)) < 1e-4


def test_the_limit_bounds_how_far_noise_is_turned_down():
    noise = torch.randn(2 * RATE)
    falls = [
        -20 * math.log10(Denoiser(limit)(noise[None], noise, RATE).norm() / noise.norm())
        for limit in (0, 6, 12, math.inf)
    ]
    assert falls[0] == 0
    assert 5 < falls[1] <= 6 < 10 < falls[2] <= 12 < falls[3]


def test_it_invents_nothing_where_or_at_a_pitch_that_nothing_was_recorded(denoiser):
    spectrum = torch.fft.rfft(noisy(3)[1])
    spectrum[3000:6000] = 0  # From 1 to 2 kHz.
    heard = torch.fft.irfft(spectrum)
    heard[RATE : 2 * RATE] = 0
    result = denoiser(heard[None], heard, RATE)[0]
    assert not result[RATE + 1024 : 2 * RATE - 1024].any()
    assert torch.fft.rfft(result)[3600:5400].norm() < 0.01 * spectrum.norm()


def test_a_padded_item_and_reordered_talkers_give_what_they_give_alone(denoiser):
    scene = in_noise()
    mixture, images = (torch.from_numpy(x[:, : 2 * RATE]) for x in (scene.mixture, scene.images))
    sources, size = images + 0.3 * mixture, 20001
    batch = torch.stack([sources, sources.flip(0)])
    batch[1, :, size:] = torch.nan
    found = denoiser(batch[None], mixture[0].expand(1, 2, -1), RATE, [[2 * RATE, size]])[0]
    assert error(found[0], denoiser(sources, mixture[0], RATE)) < 1e-4
    assert (
        error(found[1, :, :size].flip(0), denoiser(sources[:, :size], mixture[0, :size], RATE))
        < 1e-4
    )
    assert not found[1, :, size:].any()


def test_its_gradient_is_the_slope_and_reaches_the_weights():
    denoiser = Denoiser().double().requires_grad_()
    sources, microphone, talker = (x.double() for x in noisy(1))
    sources, step = (0.5 * (sources + talker)).requires_grad_(), 1e-9 * torch.randn_like(sources)

    def loss(x):
        return (denoiser(x, microphone, RATE) - talker).square().sum()

    loss(sources).backward()
    slope = (loss(sources + step) - loss(sources - step)).item() / 2
    assert (sources.grad * step).sum().item() == pytest.approx(slope, rel=1e-2, abs=0)
    assert all(weight.grad.any() for weight in denoiser.networks.gains.parameters())
    assert not any(weight.requires_grad for weight in Denoiser().parameters())


def test_odd_signals_give_finite_results_and_gradients(denoiser):
    batch = torch.stack([*degenerate_waveforms(3, 2000).values()]).requires_grad_()
    result = denoiser(batch[:, 1:], batch[:, 0], RATE)
    assert torch.autograd.grad(result.square().sum(), batch)[0].isfinite().all()
    assert result.isfinite().all()
    assert denoiser(torch.ones(1, 1), torch.ones(1), RATE).isfinite().all()


def test_the_file_is_small_and_a_pickle_holds_the_weights(denoiser, tmp_path):
    assert DENOISER_FILE.shipped.stat().st_size < 5e6
    other, (sources, microphone, _) = Denoiser(9), noisy(1)
    other.networks.gains.head.bias -= 2
    DENOISER_FILE.save(other.networks, tmp_path / "other")
    expected = other(sources, microphone, RATE)
    for copy in (pickle.loads(pickle.dumps(other)), Denoiser(9, tmp_path / "other")):
        assert torch.equal(copy(sources, microphone, RATE), expected)
    assert not torch.equal(Denoiser(9)(sources, microphone, RATE), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Denoiser(-12), "from 0 up"),
        (lambda: Denoiser(math.nan), "from 0 up"),
        (lambda: Denoiser("12"), "from 0 up"),
        (lambda: Denoiser(weights=priors.storage.SPEECH_FILE), "prior, not a denoiser"),
        (lambda: Denoiser()(torch.ones(2, 99), torch.ones(2, 99), RATE), "only the reference"),
        (lambda: Denoiser()(np.ones((2, 99)), np.ones(99), RATE), "tensors"),
        (lambda: Denoiser()(torch.ones(2, 99), torch.ones(99), 0), "sample_rate"),
        (lambda: Denoiser().to("meta")(torch.ones(2, 99), torch.ones(99), RATE), "Move it"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_frames_behind_a_gate_can_be_passed_over(denoiser):
    sources, microphone, talker = noisy()
    wanted, inside = np.arange(79)[None] < 40, slice(39 * 1024)
    sources = sources * (torch.arange(sources.shape[1]) < 40 * 1024)
    every, some = (denoiser(sources, microphone, RATE, wanted=x) for x in (None, wanted))
    assert not torch.equal(some, every)
    assert sdr(talker[:, inside], some[:, inside]) > sdr(talker[:, inside], every[:, inside]) - 0.3


def test_a_ceiling_takes_out_what_the_microphone_never_heard(denoiser):
    sources, microphone, talker = noisy()
    thumped, thump = sources.clone(), slice(2 * RATE, 2 * RATE + 1600)
    thumped[:, thump] += 1000 * microphone.std() * torch.randn(1600)
    free, held = (denoiser(thumped, microphone, RATE, ceiling_db=x) for x in (None, 10))
    assert held[:, thump].std() < 4 * microphone[thump].std() < free[:, thump].std()
    plain, alike = (denoiser(sources, microphone, RATE, ceiling_db=x) for x in (None, 10))
    assert sdr(talker, alike) == pytest.approx(sdr(talker, plain), abs=0.05)
