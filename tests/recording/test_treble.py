"""Recordings at high rates, whose band above 8 kHz is separated on its own; and threads."""

import functools
import threading

import numpy as np
import pytest
import soundfile
import torch
from command_line import in_empty_folder, save  # noqa: F401
from helpers import error, slow
from rooms import in_turns, overlapped, talk
from scipy.signal import oaconvolve, resample

from torchiva import Pipeline, Separator, separate
from torchiva.recording.conversation import TalkerSeparator
from torchiva.recording.route import Parallelism
from torchiva.steps import Segmenter


@functools.cache
def mixture(n_mics, rate):
    x = resample(overlapped(n_mics, 9).mixture, 9 * rate, axis=1)
    return (x + 0.01 * x.std() * np.random.default_rng(0).standard_normal(x.shape)).astype("f")


def errors(tracks, truth, rate):
    """Below and above 8 kHz."""
    ours, theirs = np.fft.rfft(tracks[(truth @ tracks.T).argmax(1)]), np.fft.rfft(truth)
    edge = 8000 * truth.shape[1] // rate
    return [error(ours[:, band], theirs[:, band]) for band in (slice(edge), slice(edge, None))]


@pytest.mark.parametrize(("n_mics", "rate"), [(2, 48000), (3, 44100), (2, 96000)])
def test_the_sources_add_up_in_both_bands(n_mics, rate):
    tracks = separate(x := mixture(n_mics, rate), rate, ref_mic=1)
    assert error(tracks.sum(0), x[1]) < 1e-5
    assert error(Pipeline(ref_mic=1, blind=True)(x, rate).tracks, tracks) < 1e-3


@pytest.mark.parametrize("blind", [True, False])
def test_each_band_is_separated_about_as_well_as_when_they_are_one(data_dir, blind):
    files = (sorted((data_dir / "fullband").glob(name))[:2] for name in ("speech_*", "stair*"))
    dry, rooms = ([soundfile.read(x, always_2d=True)[0].T[:, :480000] for x in f] for f in files)
    images = np.stack(
        [oaconvolve(x, h, axes=1)[:, :480000] for x, h in zip(dry, rooms, strict=True)]
    )
    images /= images[:, :1].std(-1, keepdims=True)
    x = images.sum(0) + 3e-3 * np.random.default_rng(0).standard_normal(images.shape[1:])
    split, whole = (
        np.array(
            errors(Pipeline(n_src=2, blind=blind, **step)(x, 48000).tracks, images[:, 0], 48000)
        )
        for step in ({}, {"treble": None})
    )
    assert (20 * np.log10(split / whole) < [1, 3]).all()
    assert split.max() < 0.3


def test_a_padded_item_equals_itself_alone_and_has_gradients():
    x, size = torch.from_numpy(mixture(2, 48000)).requires_grad_(), 400_001
    batch = separate(torch.stack([x, x]), 48000, lengths=[x.shape[1], size], reverb="ignore")
    assert error(batch[1, :, :size], separate(x[:, :size], 48000, reverb="ignore")) < 1e-2
    assert not batch[1, :, size:].any()
    batch[1, 0].square().sum().backward()
    assert x.grad.isfinite().all()
    assert x.grad[:, :size].any()
    assert not x.grad[:, size:].any()


def test_a_clip_is_split_by_its_own_length_and_not_by_its_batch_mates():
    x, sizes = torch.from_numpy(mixture(2, 48000)), [432_000, 340_000]
    batch = separate(torch.stack([x, x]), 48000, lengths=sizes, reverb="ignore")
    for sources, size in zip(batch, sizes, strict=True):
        assert error(sources[:, :size], separate(x[:, :size], 48000, reverb="ignore")) < 3e-3


def test_a_frame_of_ones_own_or_no_step_gives_the_one_band_result():
    x = mixture(2, 48000)
    whole = Separator(48000)(torch.from_numpy(x)).numpy()
    assert error(separate(x, 48000, reverb="ignore", n_fft=12288), whole) < 1e-5
    assert error(Pipeline(blind=True, reverb="ignore", treble=None)(x, 48000).tracks, whole) < 1e-4
    assert error(separate(x, 48000, reverb="ignore"), whole) > 1e-3


@pytest.mark.parametrize(("n_threads", "batch_size"), [(2, 1), slow(1, 4)])
def test_segments_side_by_side_give_what_they_give_in_turn(n_threads, batch_size, monkeypatch):
    scene = talk(*in_turns([0, 1] * 9))
    path, seen, call = save("a.flac", scene.mixture), [], TalkerSeparator.__call__
    pipeline = Pipeline(n_src="auto", segmenter=Segmenter(turn_seconds=12), noise="keep")

    def spying(self, segments):
        seen.append((threading.get_ident(), len(segments)))
        return call(self, segments)

    before = torch.get_num_threads()
    try:
        torch.set_num_threads(1)
        alone = pipeline(path)
        torch.set_num_threads(n_threads)
        monkeypatch.setattr(TalkerSeparator, "__call__", spying)
        if batch_size > 1:
            monkeypatch.setattr(
                "torchiva.recording.pipeline.parallelism_for", lambda *_: Parallelism(batch_size, 1)
            )
        together = pipeline(path)
    finally:
        torch.set_num_threads(before)
    threads, sizes = zip(*seen, strict=True)
    assert (len(set(threads)), max(sizes)) == (n_threads, batch_size)
    assert together.turns == alone.turns
    assert error(together.tracks, alone.tracks) < (1e-4 if batch_size == 1 else 0.01)
