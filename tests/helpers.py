"""Signals, layers and measures that many tests share."""

from functools import partial

import pytest
import torch
from torch import nn

import torchiva

LAYERS = {
    "evd": torchiva.FasterIVA,
    "pairwise": partial(torchiva.FasterIVA, update="pairwise"),
    "fixed_point": torchiva.FastIVA,
    "ip": torchiva.AuxIVA,
    "ip2": partial(torchiva.AuxIVA, update="ip2"),
    "hybrid": torchiva.HybridIVA,
}


def error(actual, expected):
    """The relative distance between two arrays."""
    actual, expected = (torch.as_tensor(x).detach().cpu() for x in (actual, expected))
    assert actual.shape == expected.shape
    wide = torch.complex128
    return float((actual.to(wide) - expected.to(wide)).norm() / expected.to(wide).norm())


def mixed_spectra(n_mics=2, n_bins=17, n_frames=60, batch=(), dtype=torch.complex64, n_src=None):
    """A random mixture of sources that come and go, and each source at the first microphone."""
    n_src = n_src or n_mics
    envelopes = torch.rand(*batch, n_src, 1, n_frames) ** 3 + 0.02
    sources = torch.randn(*batch, n_src, n_bins, n_frames, dtype=dtype) * envelopes
    mixing = 0.4 * torch.randn(*batch, n_mics, n_src, n_bins, 1, dtype=dtype)
    images = (mixing + torch.eye(n_mics, n_src)[..., None, None]) * sources.unsqueeze(-4)
    mixture = images.sum(-3)
    if n_src < n_mics:
        mixture = mixture + 3e-3 * torch.randn_like(mixture)
    return mixture, images[..., 0, :, :, :]


def spectra(*args, **kwargs):
    return mixed_spectra(*args, **kwargs)[0]


def waveform(n_mics=2, n_samples=4000, batch=(), dtype=torch.float32):
    """A random instantaneous mixture of noise bursts."""
    envelopes = (torch.rand(*batch, n_mics, n_samples // 200 + 1) ** 3 + 0.02).to(dtype)
    sources = envelopes.repeat_interleave(200, -1)[..., :n_samples]
    mixing = torch.eye(n_mics, dtype=dtype) + 0.4 * torch.randn(*batch, n_mics, n_mics, dtype=dtype)
    return mixing @ (sources * torch.randn_like(sources))


def paper_stft(signal):
    window = torch.hamming_window(2048, dtype=signal.dtype)
    return torch.stft(signal, 2048, 1024, window=window, return_complex=True)


def degenerate_waveforms(n_mics, n_samples=4000):
    """Inputs that leave the statistics singular or odd, by name."""
    normal = waveform(n_mics, n_samples)
    gap, dead, dead_reference = normal.clone(), normal.clone(), normal.clone()
    gap[:, n_samples // 5 : -n_samples // 5] = 0
    dead[-1] = 0
    dead_reference[0] = 0
    phases = torch.arange(n_mics)[:, None]
    spectrum = torch.fft.rfft(normal)
    spectrum[:, n_samples // 8 :] = 0
    click = torch.zeros_like(normal)
    click[:, n_samples // 2] = 1.0 + phases[:, 0]
    return {
        "silence": torch.zeros_like(normal),
        "digital silence inside": gap,
        "dead microphone": dead,
        "dead reference": dead_reference,
        "dual mono": normal[:1].repeat(n_mics, 1),
        "scaled copy": normal[:1] * 0.3**phases,
        "inverted copy": normal[:1] * (-1.0) ** phases,
        "pure tone": torch.sin(0.3 * torch.arange(n_samples) + phases),
        "offset": normal + 5,
        "constant": torch.ones_like(normal),
        "clipping": (20 * normal).clamp(-1, 1),
        "empty top band": torch.fft.irfft(spectrum, n_samples),
        "one click": click,
    }


class SmallNet(nn.Module):
    """A neural prior whose weights vary over frequency."""

    def __init__(self, dropout=0.0, width=4):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(1, width, 3, padding=1),
            nn.Tanh(),
            nn.Dropout(dropout),
            nn.Conv2d(width, 1, 1),
        )

    def forward(self, estimates):
        power = estimates.real.square() + estimates.imag.square()
        features = (power + 1e-2).log().flatten(0, 1).unsqueeze(1)
        correction = self.layers(features).view(power.shape)
        return correction.exp() * (power.mean(-2, keepdim=True) + 1e-3).rsqrt()


def loss(sources):
    """Any smooth loss that tells the sources apart will do."""
    parts = torch.view_as_real(sources) if sources.is_complex() else sources
    return (parts.square() + 1e-2).sqrt().mean()


def input_gradient(layer, signal, *args, scale=1.0):
    signal = signal.detach().requires_grad_()
    return torch.autograd.grad(scale * loss(layer(signal, *args)), signal)[0]


def parameter_gradient(layer, signal):
    parts = torch.autograd.grad(loss(layer(signal)), list(layer.parameters()))
    return torch.cat([part.flatten() for part in parts])


def wide(tensor):
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)


def frequency_contiguous(tensor):
    return tensor.mT.contiguous().mT


VIEWS = {
    "frequency-contiguous": frequency_contiguous,
    "microphones last": lambda x: x.movedim(1, -1).contiguous().movedim(-1, 1),
    "every other frame": lambda x: x.repeat_interleave(2, -1)[..., ::2],
    "lazily conjugated": lambda x: x.conj().resolve_conj().conj(),
    "lazily negated": lambda x: torch._neg_view(-x),
    "expanded": lambda x: x[:1].expand_as(x),
}


def slow(*values):
    """One case of a parametrized test that runs only with ``-m slow``."""
    return pytest.param(*values, marks=pytest.mark.slow)


def slow_but(cases, *quick):
    """Parameters of which only ``quick`` run without ``-m slow``."""
    return [case if case in quick else slow(case) for case in cases]
