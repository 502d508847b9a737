"""Names talkers after samples of their voices."""

import os
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ...base.checks import check_rate
from ...base.choices import check_names
from ...base.errors import InputError, shown
from ...base.samples import as_array, as_float
from ...io.decoding import blocks, read_header
from ...io.signal import Signal
from ..findings import Finding
from .speech import speech_probabilities
from .tracklets import at_rate
from .turns import Turn
from .voices import RATE, Embedder, cosines, embedding, on_host

# The seconds of an embedded piece and of the shortest sample, and the most pieces of one voice.
_PIECE, _SHORTEST, _MOST_PIECES = 2.5, 0.5, 16
_LONGEST_SAMPLE = 120  # Seconds. The rest of a sample is ignored.
_FAINT = 0.1  # Of the loudest piece's amplitude.
# Of ten samples, nine of another voice lie under the first cosine, and nine of the same over both.
_MAYBE, _SURELY = 0.45, 0.65


def read_samples(enroll: Mapping[str, Any], sample_rate: float) -> dict[str, tuple[Tensor, int]]:
    """Each as ``(waveform, 16000)``, from a path, such a pair, or a waveform at ``sample_rate``."""
    check_names(enroll)
    samples = {}
    for name, sample in enroll.items():
        try:
            samples[name] = _speech_in(*_audio_of(sample, sample_rate)), RATE
        except (InputError, OSError) as error:
            where = f" ({shown(Path(sample))})" if isinstance(sample, str | os.PathLike) else ""
            cause = error.strerror if isinstance(error, OSError) else error
            raise InputError(f"`enroll` cannot use the sample of {name}{where}: {cause}") from error
    return samples


def _audio_of(sample: Any, sample_rate: float) -> tuple[np.ndarray, float]:
    if isinstance(sample, str | os.PathLike):
        header, parts = read_header(Path(sample)), []
        for block in blocks(Path(sample)):
            parts.append(block)
            if sum(part.shape[1] for part in parts) > _LONGEST_SAMPLE * header.sample_rate:
                break
        return np.hstack(parts or [np.zeros((1, 0), np.float32)]), header.sample_rate
    waveform, rate = (
        sample if isinstance(sample, tuple) and len(sample) == 2 else (sample, sample_rate)
    )
    check_rate(rate)
    audio = np.atleast_2d(as_array(waveform))
    if audio.ndim > 2 or len(audio) > audio.shape[1] > 0:
        raise InputError(f"it must be (samples,) or (channels, samples), not {audio.shape}")
    return as_float(audio[:, : round(_LONGEST_SAMPLE * rate)]), rate


def _speech_in(audio: np.ndarray, rate: float) -> Tensor:
    if audio.shape[1] < _SHORTEST * rate or not np.isfinite(audio).all():
        raise InputError("it is too short or damaged; give some seconds of that talker alone")
    levels = audio.std(1, dtype=float)
    voice = at_rate(audio[[levels.argmax()]] / np.float32(levels.max() + 1e-30), rate)[0]
    with on_host():
        is_speech = speech_probabilities(voice).max() > 0.5
    if not is_speech:
        raise InputError("it holds no speech; give some seconds of that talker alone")
    return voice


def recognise(
    samples: Mapping[str, tuple[Tensor, int]],
    tracks: Signal,
    speakers: Sequence[str],
    turns: Sequence[Turn],
    embedders: Sequence[Embedder],
) -> tuple[list[str], list[Finding]]:
    """The ``speakers`` of the separated ``tracks``, each by their voice's name if it has one."""
    voices = [_pieces([waveform]) for waveform, _ in samples.values()]
    for track, speaker in zip(tracks.split(), speakers, strict=True):
        own = sorted((t for t in turns if t.speaker == speaker), key=lambda t: t.start - t.end)
        rate = track.sample_rate
        spans = [(t.start * rate, min(t.end, t.start + 4 * _PIECE) * rate) for t in own]
        heard = (at_rate(track.read(int(a), int(b) + 1), rate)[0] for a, b in spans)
        voices.append(_pieces(islice(heard, _MOST_PIECES)))
    with on_host():
        scores = voice_likeness(voices, embedders)[: len(samples), len(samples) :].numpy()

    names, doubts = list(speakers), {name: f"no track has the voice of {name}" for name in samples}
    while scores.size and (best := float(scores.max())) > _MAYBE:
        sample, row = divmod(int(scores.argmax()), len(names))
        name = names[row] = list(samples)[sample]
        doubts[name] = f"the track named {name} is only somewhat like that voice" * (best < _SURELY)
        scores[sample], scores[:, row] = -1, -1
    advice = "if they do talk, a longer and cleaner sample of them alone helps"
    return names, [Finding("enrolment", doubt, advice) for doubt in doubts.values() if doubt]


def voice_likeness(voices: Sequence[Sequence[Tensor]], embedders: Sequence[Embedder]) -> Tensor:
    """The cosines between the voices' mean embeddings, given pieces of each at 16 kHz."""
    pieces = [
        (k, x * (0.1 / x.std().clamp_min(1e-20))) for k, own in enumerate(voices) for x in own
    ]
    each = cosines([[embedding(model, x) for model in embedders] for _, x in pieces])
    weights = each.new_tensor(
        [[len(x) * (k == row) for k, x in pieces] for row in range(len(voices))]
    )
    sums = weights @ each @ weights.T
    norms = sums.diagonal().clamp_min(1e-9).sqrt()
    return sums / norms.outer(norms)


def _pieces(waveforms: Iterable[Tensor]) -> list[Tensor]:
    """Of the length that the models know, without the pauses."""
    pieces = [
        piece
        for waveform in waveforms
        for piece in waveform.tensor_split(max(round(len(waveform) / (_PIECE * RATE)), 1))
        if len(piece) > RATE // 10
    ]
    least = _FAINT * max((float(piece.std()) for piece in pieces), default=0)
    pieces = [piece for piece in pieces if piece.std() > least]
    return pieces[:: max(-(-len(pieces) // _MOST_PIECES), 1)]
