"""Degenerate audio gives finite, consistent output; wrong input gives a clear error."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import LAYERS, degenerate_waveforms, error, mixed_spectra, slow, spectra, waveform

import torchiva
from torchiva import IVA, Denoiser, FasterIVA, Separator, Stage, priors, separate, steps
from torchiva.iva.recipes import default_iva

METHODS = {
    **LAYERS,
    "gauss": lambda **options: LAYERS["ip2"](prior=priors.Gauss(), **options),
    "nmf": lambda **options: LAYERS["ip"](prior=priors.NMF(), **options),
    "default": default_iva,
}


@pytest.mark.parametrize("n_mics", [2, slow(4)])
@pytest.mark.parametrize("method", METHODS)
def test_degenerate_audio_sums_to_the_reference(method, n_mics, backend, device):
    cases = degenerate_waveforms(n_mics)
    healthy = waveform(n_mics)
    batch = torch.stack([*cases.values(), healthy]).to(device)
    separator = Separator(16000, METHODS[method](backend=backend), n_fft=64)
    sources = separator(batch)
    for name, mixture, found in zip(cases, batch, sources, strict=False):
        peak = mixture.abs().max()
        assert (found.sum(0) - mixture[0]).abs().max() <= 2e-4 * peak, name
        assert found.abs().max() <= 100 * peak, name
    assert error(sources[-1], separator(batch[-1])) < 5e-3


@pytest.mark.parametrize("rule", ["evd", "pairwise", "ip2", "hybrid"])
def test_dual_mono_comes_out_whole_in_one_source(rule, backend, device):
    mixture = spectra()[[0, 0]].to(device)
    sources = LAYERS[rule](3, start="whitened", backend=backend)(mixture)
    assert min(error(source, mixture[0]) for source in sources) < 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_degenerate_audio_with_fewer_sources_is_finite(method, backend, device):
    batch = torch.stack(list(degenerate_waveforms(3).values())).to(device)
    for n_src in (1, 2):
        iva = METHODS[method](n_src=n_src, backend=backend)
        assert Separator(16000, iva, n_fft=64)(batch).abs().max() < 20 * batch.abs().max()


@pytest.mark.parametrize("method", METHODS)
def test_scaling_the_input_only_scales_the_output(method, backend, device):
    mixture, iva = spectra(3).to(device), METHODS[method](backend=backend)
    expected = iva(mixture)
    for scale in (1e-9, 32768.0):
        assert error(iva(scale * mixture) / scale, expected) < 2e-3, scale


@pytest.mark.parametrize("rule", ["evd", "pairwise", "ip", "ip2"])
def test_a_dead_spare_microphone_costs_nothing(rule, backend, device):
    mixture, truth = mixed_spectra(2, 33, 600)
    mixture = torch.stack([mixture[0], torch.zeros_like(mixture[0]), mixture[1]]).to(device)
    found = LAYERS[rule](15, n_src=2, start="principal", backend=backend)(mixture)
    assert min(error(found, truth), error(found.flip(0), truth)) < 0.15


def test_an_empty_band_does_not_drive_the_weights(backend, device):
    mixture = spectra().to(device)
    with_empty_band = torch.cat([mixture, 1e-6 * torch.randn_like(mixture).repeat(1, 4, 1)], dim=1)
    iva = FasterIVA(backend=backend)
    assert error(iva(with_empty_band)[:, :17], iva(mixture)) < 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_nan_stays_in_its_item(method, backend, device):
    batch, iva = spectra(3, batch=(5,)).to(device), METHODS[method](backend=backend)
    expected = iva(batch)
    batch[1, 0, 5, 7], batch[3, 0, 5, 7] = torch.nan, torch.inf
    actual = iva(batch)
    assert error(actual[::2], expected[::2]) < 1e-6
    assert not actual[1].isfinite().all()
    assert not actual[3].isfinite().all()


def poisoned(value):
    signal = waveform()
    signal[1, 9] = value
    return signal


WRONG = {
    "mono spectrum": (lambda: FasterIVA()(spectra()[:1]), ValueError, "mono"),
    "bare spectrum": (lambda: FasterIVA()(spectra()[0]), ValueError, "mono"),
    "mono waveform": (lambda: separate(waveform()[0], 16000), ValueError, "mono"),
    "real spectrum": (lambda: FasterIVA()(waveform(batch=(2,))), TypeError, "Separator"),
    "array spectrum": (lambda: FasterIVA()(spectra().numpy()), TypeError, "as_tensor"),
    "complex waveform": (lambda: separate(spectra(), 16000), TypeError, "real waveform"),
    "complex array": (lambda: separate(spectra().numpy(), 16000), TypeError, "real waveform"),
    "path": (lambda: separate("meeting.wav", 16000), TypeError, "not the path.*separate_files"),
    "channels last": (lambda: separate(np.ones((9000, 2)), 16000), ValueError, "Transpose"),
    "mono column": (lambda: separate(np.ones((9000, 1)), 16000), ValueError, "mono"),
    "few frames": (lambda: FasterIVA()(spectra(4, n_frames=3)), ValueError, "3 frames"),
    "few samples": (lambda: separate(waveform(4, 2000), 16000), ValueError, "least 3072 samples"),
    "no frames": (lambda: FasterIVA()(spectra()[..., :0]), ValueError, "empty"),
    "no items": (lambda: FasterIVA()(spectra(batch=(0,))), ValueError, "empty"),
    "no samples": (lambda: separate(np.ones((2, 0)), 16000), ValueError, "empty"),
    "too many mics": (lambda: FasterIVA()(spectra(33)), ValueError, "limit is 32"),
    "long lengths": (lambda: FasterIVA()(spectra(batch=(2,)), [60, 61]), ValueError, "one is 61"),
    "short lengths": (lambda: FasterIVA()(spectra(), 1), ValueError, "one is 1"),
    "float lengths": (lambda: FasterIVA()(spectra(), 0.5), TypeError, "whole numbers"),
    "lengths shape": (lambda: FasterIVA()(spectra(batch=(2,)), [60]), ValueError, "each item"),
    "sample lengths": (lambda: separate(waveform(), 16000, lengths=4001), ValueError, "samples"),
    "large ref_mic": (lambda: FasterIVA(ref_mic=2)(spectra()), ValueError, "from 0 to 1"),
    "negative ref_mic": (lambda: FasterIVA(ref_mic=-1), ValueError, "ref_mic"),
    "too many sources": (lambda: separate(waveform(), 16000, n_src=3), ValueError, "more sources"),
    "no sources": (lambda: FasterIVA(n_src=0), ValueError, "n_src"),
    "nan": (lambda: separate(poisoned(torch.nan), 16000), ValueError, r"NaN.*\(1, 9\)"),
    "infinity": (lambda: separate(poisoned(-torch.inf).numpy(), 16000), ValueError, "infinity"),
    "n_iter": (lambda: FasterIVA(2.5), TypeError, "n_iter"),
    "update": (lambda: FasterIVA(update="ip"), ValueError, "'evd', 'pairwise'"),
    "backend": (lambda: FasterIVA(backend="gpu"), ValueError, "'auto'"),
    "native double": (
        lambda: FasterIVA(backend="native")(spectra(dtype=torch.complex128)),
        RuntimeError,
        "cannot run",
    ),
    "gamma": (lambda: torchiva.HybridIVA(gamma=0), ValueError, "gamma"),
    "stages": (lambda: IVA(["evd"]), TypeError, "Stage"),
    "then": (lambda: Stage(then="ip"), ValueError, "tol"),
    "grad_iters": (lambda: IVA([Stage(tol=0.1)], grad_iters=2), ValueError, "tol"),
    "prior class": (lambda: FasterIVA(prior=priors.Gauss), TypeError, "instance"),
    "complex weights": (lambda: FasterIVA(prior=lambda y: y)(spectra()), TypeError, "real"),
    "no weights": (lambda: FasterIVA(prior=lambda y: None)(spectra()), TypeError, "NoneType"),
    "weights shape": (
        lambda: FasterIVA(prior=lambda y: y.abs().sum(-2))(spectra()),
        ValueError,
        "keepdim",
    ),
    "init": (
        lambda: FasterIVA().solve(spectra(3), init=FasterIVA().solve(spectra())),
        ValueError,
        "init",
    ),
    "apply": (lambda: FasterIVA().solve(spectra()).apply(spectra(3)), ValueError, "2 microphones"),
    "sample_rate": (lambda: Separator(0), ValueError, "sample_rate"),
    "high rate": (lambda: Separator(1e9, n_fft=512), ValueError, "768000 Hz"),
    "spectra's rate": (lambda: FasterIVA()(spectra(), sample_rate=1e12), ValueError, "768000 Hz"),
    "augmentation's rate": (lambda: torchiva.augment.Remix(1e9), ValueError, "768000 Hz"),
    "kilohertz": (lambda: Denoiser()(waveform(), waveform()[0], 16), ValueError, "in hertz"),
    "denoiser's rate": (lambda: Denoiser()(waveform(), waveform()[0], 1e9), ValueError, "768000"),
    "sources last": (lambda: Denoiser()(waveform().T, torch.ones(2), 16000), ValueError, "Transp"),
    "signal's rate": (lambda: steps.Signal.of(np.ones((2, 9)), 1), ValueError, "1000 to 768000"),
    "voice's rate": (
        lambda: torchiva.separate_talkers(waveform(), 16000, enroll={"a": (waveform(), 16)}),
        ValueError,
        "in hertz",
    ),
    "long frame": (lambda: Separator(16000, n_fft=2**20), ValueError, "n_fft=.*limit"),
    "long hop": (lambda: Separator(16000, hop_length=2**20), ValueError, "hop_length=.*limit"),
    "short hop": (lambda: Separator(16000, hop_length=1), ValueError, "least is 16"),
    "steering frame": (
        lambda: torchiva.steering_vectors([[0, 0], [1, 0]], 0, 2**20, 16000),
        ValueError,
        "n_fft=.*limit",
    ),
    "iterations": (lambda: FasterIVA(10**9), ValueError, "n_iter=.*limit"),
    "treble's iterations": (lambda: steps.Treble(n_iter=10**9), ValueError, "n_iter=.*limit"),
    "WPE's iterations": (lambda: torchiva.WPE(n_iter=10**9), ValueError, "n_iter=.*limit"),
    "taps": (lambda: torchiva.WPE(10**9), ValueError, "taps=.*limit"),
    "delay": (lambda: torchiva.WPE(delay=10**9), ValueError, "delay=.*limit"),
    "crosstalk taps": (lambda: steps.Postfilter(10**9), ValueError, "taps=.*limit"),
    "bases": (lambda: priors.NMF(10**9), ValueError, "n_basis=.*limit"),
    "bands": (lambda: priors.Neural(n_bands=5000), ValueError, "n_bands=.*limit"),
    "hop": (lambda: Separator(16000, n_fft=64, hop_length=64), ValueError, "hop"),
    "window": (lambda: Separator(16000, window=torch.ones(64)), ValueError, "n_fft"),
    "iva and n_src": (lambda: Separator(16000, FasterIVA(), n_src=1), ValueError, "that layer"),
    "auto": (lambda: separate(waveform(), 16000, n_src="auto"), TypeError, "separate_talkers"),
    "turns": (lambda: separate(waveform(), 16000, turns=[]), TypeError, "separate_talkers"),
    "named prior": (lambda: Separator(16000, prior="speech"), TypeError, r"priors\.speech\(\)"),
    "talkers' path": (lambda: torchiva.separate_talkers("a.wav", 16000), TypeError, "Read the"),
    "paths to align": (lambda: torchiva.align(["a.wav", "b.wav"], 16000), TypeError, "'a.wav'"),
    "path to align": (lambda: torchiva.align(Path("a.wav"), 16000), TypeError, "'a.wav'"),
    "turns' path": (
        lambda: torchiva.separate_talkers(waveform(), 16000, turns="a.rttm"),
        ValueError,
        "a.rttm cannot be read",
    ),
    "files' prior": (
        lambda: torchiva.separate_files("a.wav", "out", prior=priors.Gauss()),
        TypeError,
        r"priors\.save",
    ),
    "files' turns": (
        lambda: torchiva.separate_files("a.wav", "out", turns=[("a", 0, 1)]),
        TypeError,
        "separate_talkers",
    ),
    "files' channels": (
        lambda: torchiva.separate_files("a.wav", "out", channels="0,1"),
        TypeError,
        r"\[0, 1\]",
    ),
}


@pytest.mark.parametrize("case", WRONG)
def test_wrong_input_names_its_cause(case):
    call, kind, words = WRONG[case]
    with pytest.raises(kind, match=words):
        call()


@pytest.mark.filterwarnings("ignore:.*too short")
def test_steps_take_settings_at_either_extreme():
    options = {"gate": steps.Gate(np.inf, 1e9), "tone_finder": steps.ToneFinder(most_tones=0)}
    pipeline = torchiva.Pipeline(noise="keep", **options)
    tracks = pipeline(waveform(2, 32000), 8000, turns=[("a", 0, 1), ("b", 3, 4)]).tracks
    assert tracks[:, 15000:17000].abs().amax(1).all()


def test_no_reference_microphone_means_the_first():
    mixture = waveform()
    assert torch.equal(separate(mixture, 16000, ref_mic=None), separate(mixture, 16000, ref_mic=0))
