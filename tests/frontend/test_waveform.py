"""The STFT pair, Separator and separate."""

import numpy as np
import pytest
import torch
from helpers import error, waveform
from hypothesis import given
from hypothesis import strategies as st

from torchiva import FasterIVA, Separator, separate
from torchiva.frontend.stft import STFT


def test_the_stft_is_torchs():
    signal, window = waveform(), torch.hamming_window(256)
    expected = torch.stft(signal, 256, 64, window=window, pad_mode="constant", return_complex=True)
    stft = STFT(16000, 256, 64, "hamming")
    assert error(stft(signal), expected) < 1e-6
    changed = expected * torch.rand(expected.shape)
    assert (
        error(
            stft.inverse(changed, 4000), torch.istft(changed, 256, 64, window=window, length=4000)
        )
        < 1e-5
    )


@given(
    n_fft=st.integers(8, 200),
    overlap=st.floats(2, 6),
    n_samples=st.integers(1, 700),
    window=st.sampled_from(["hann", "hamming", "blackman", torch.kaiser_window]),
)
def test_any_frame_inverts_exactly(n_fft, overlap, n_samples, window):
    stft, signal = STFT(16000, n_fft, int(n_fft / overlap), window), torch.randn(2, n_samples)
    assert error(stft.inverse(stft(signal), n_samples), signal) < 1e-5
    fewest = stft.fewest_samples(3)
    assert stft.n_frames(fewest - 1) < 3 == stft.n_frames(fewest)


@pytest.mark.parametrize("sample_rate", [8000, 11025, 16000, 22050, 44100, 48000, 96000])
def test_the_default_frame_follows_the_sample_rate(sample_rate):
    stft = Separator(sample_rate).stft
    assert stft.n_fft / sample_rate == pytest.approx(0.256, rel=0.05)
    assert stft.hop_length * 4 == stft.n_fft


@pytest.mark.parametrize("n_samples", [4095, 4096, 9001])
def test_sources_add_up_to_the_reference_without_delay(n_samples, backend, device):
    signal = waveform(3, n_samples, batch=(2,)).to(device)
    sources = separate(signal, 16000, ref_mic=2, backend=backend)
    assert error(sources.sum(1), signal[:, 2]) < 1e-4


@pytest.mark.parametrize("hop_length", [32, 64])
def test_a_padded_waveform_equals_itself_alone(hop_length, backend, device):
    batch = waveform(batch=(2,)).to(device)
    batch[1, :, 2555:] = torch.nan
    options = {"n_fft": 128, "hop_length": hop_length, "backend": backend}
    together = separate(batch, 16000, lengths=[4000, 2555], **options)
    assert error(together[1, :, :2555], separate(batch[1, :, :2555], 16000, **options)) < 1e-3
    assert not together[1, :, 2555:].any()


@pytest.mark.parametrize(
    ("given_type", "returned_type"),
    [("f4", "f4"), ("f8", "f8"), (">f8", "f8"), ("f2", "f4"), ("i2", "f4")],
)
def test_numpy_in_gives_numpy_out(given_type, returned_type):
    samples_first = (1000 * waveform()).T.numpy().astype(given_type)
    signal = samples_first.T[::-1]
    signal.flags.writeable = False
    sources = separate(signal, 16000, FasterIVA(), n_fft=128)
    assert sources.dtype == np.dtype(returned_type)
    assert error(sources.sum(0), signal[0].astype(float)) < 1e-4


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.int16])
def test_tensors_of_any_real_type(dtype, device):
    signal = (1000 * waveform()).to(device, dtype)
    sources = Separator(16000, n_fft=128)(signal)
    assert sources.dtype == (dtype if dtype == torch.float64 else torch.float32)
    assert error(sources.sum(0), signal[0]) < 1e-4


def test_a_large_input_goes_in_parts_to_the_same_result(monkeypatch):
    x, stft, lengths = torch.randn(2, 3, 5000), STFT(16000, 256), torch.tensor([5000, 3001])
    spectra = stft(x, lengths)
    back = stft.inverse(spectra, 5000, lengths)
    monkeypatch.setattr("torchiva.frontend.stft._AT_ONCE", 100)
    torch.testing.assert_close(stft(x, lengths), spectra, check_stride=True)
    torch.testing.assert_close(stft.inverse(spectra, 5000, lengths), back)
