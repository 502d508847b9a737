"""Speech detection, by the Silero team's voice activity detector."""

import functools
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linalg import squared_magnitude

_CHUNK, _CONTEXT = 512, 64  # In samples, as the pretrained detector takes them.
# The detector is recurrent, and many times quicker on short stretches side by side.
_STRETCH, _RUN_UP = 64, 16  # In chunks.
_LEVEL = 0.05  # The RMS level at which the detector hears the audio.


def speech_probabilities(audio: Tensor) -> Tensor:
    """For each 32 ms of ``(samples,)`` at 16 kHz, which have about unit power."""
    padded = pad(audio * _LEVEL, (_CONTEXT + _RUN_UP * _CHUNK, -len(audio) % (_STRETCH * _CHUNK)))
    model = _detector()
    # The model's own call takes a chunk at a time, which costs ten times as much.
    with torch.no_grad(), torch.jit.optimized_execution(False):
        chunks = model.stft.padding(padded.unfold(0, _CONTEXT + _CHUNK, _CHUNK))
        window = model.stft.forward_basis_buffer[0, 0]  # Its own transform is a slow convolution.
        spectra = torch.fft.rfft(chunks.unfold(1, len(window), model.stft.hop_length) * window)
        features = model.encoder(squared_magnitude(spectra).sqrt().mT)[..., 0]
        stretches = features.unfold(0, _RUN_UP + _STRETCH, _STRETCH).transpose(1, 2)
        cell, zeros = model.decoder.rnn, features.new_zeros(1, len(stretches), features.shape[1])
        weights = cell.weight_ih, cell.weight_hh, cell.bias_ih, cell.bias_hh
        states, *_ = torch.lstm(stretches, (zeros, zeros), weights, True, 1, 0, False, False, True)
        found = model.decoder.decoder(states[:, _RUN_UP:].mT)
    return found.flatten()[: -(-len(audio) // _CHUNK)]


@functools.cache
def _detector() -> Any:
    """The stateless core of the package's model. An import would set torch to one thread."""
    if (spec := find_spec("silero_vad")) is None or spec.origin is None:
        raise ImportError("Finding talkers needs silero-vad: pip install silero-vad")
    with warnings.catch_warnings(), torch.inference_mode(False):
        warnings.filterwarnings("ignore", ".*torch.jit.load")
        whole = torch.jit.load(Path(spec.origin).parent / "data" / "silero_vad.jit", "cpu")
    return whole.eval()._model
