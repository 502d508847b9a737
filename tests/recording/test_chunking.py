"""Recordings that are separated in chunks."""

from itertools import pairwise

import numpy as np
import pytest
import soundfile
import torch
from command_line import (  # noqa: F401
    RATE,
    assert_adds_up,
    clip,
    in_empty_folder,
    save,
    separate,
    sources,
    torchiva,
    written,
)
from helpers import slow
from rooms import sdr, talk

import torchiva as library
from benchmarks.common.scoring import gains
from benchmarks.long import WINDOW, Meeting, ScriptedMeeting
from torchiva.io.signal import Signal
from torchiva.recording.segments import Segment, samples_held
from torchiva.steps import Segmenter, Stitcher

BLOCK = 64  # At 1000 Hz.


@pytest.mark.parametrize(("n_mics", "n_talkers"), [(2, 2), slow(3, 3), slow(4, 2)])
def test_talkers_keep_their_outputs_across_any_pauses(n_mics, n_talkers):
    windows = ["1", "", "0", "02", "", "", "12", "01"]
    script = [
        (k, 8 * n + 0.2, 8 * n + 8)
        for n, who in enumerate(windows)
        for k in range(n_talkers)
        if str(k) in who
    ]
    scene = talk(script, 64, n_mics)
    save("a.wav", scene.mixture, subtype="FLOAT")
    library.separate_files("a.wav", "out", n_src=n_talkers, reverb="ignore")
    tracks = sources("out/a")
    outputs = {
        (k, (tracks[:, span] @ scene.images[k, span]).argmax())
        for k, start, end in script
        for span in [slice(round(start * RATE), end * RATE)]
    }
    assert len(outputs) == len({output for _, output in outputs}) == n_talkers
    assert sdr(scene.images, tracks).min() > 7


@pytest.mark.parametrize(("n_mics", "n_src", "batch_size"), [(2, 2, 1), (3, 3, 3), (4, 2, 1)])
def test_blind_chunks_are_matched_on_their_overlap(n_mics, n_src, batch_size, monkeypatch):
    scene, sizes = talk([(k, 0, 40) for k in range(n_src)], 40, n_mics), []

    def shuffled(self, waveform, lengths, forward=library.Separator.forward, **side):
        sizes.append(waveform.shape)
        found = forward(self, waveform, lengths, **side)
        return torch.stack([x.roll(len(sizes) + k, 0) for k, x in enumerate(found)])

    monkeypatch.setattr(library.Separator, "forward", shuffled)
    monkeypatch.setattr("torchiva.files.execute.batch_size", lambda *_: batch_size)
    save("a.wav", scene.mixture, subtype="FLOAT")
    library.separate_files("a.wav", "out", n_src=n_src, reverb="ignore", blind=True)
    assert sdr(scene.images, sources("out/a")).min() > 7
    assert max(size[0] for size in sizes) == batch_size
    assert max(size[-1] for size in sizes) <= samples_held(Segmenter(), n_mics, RATE, blind=True)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_blind_sources_are_matched_across_a_dropout(monkeypatch):
    scene, calls = talk([(0, 0, 16), (1, 0, 16)], 16), []
    x = scene.mixture.copy()
    x[1, 7 * RATE : 9 * RATE] = 0

    def swapped(self, *arguments, forward=library.Separator.forward, **side):
        calls.append(None)
        return forward(self, *arguments, **side).roll(len(calls), 1)

    monkeypatch.setattr(library.Separator, "forward", swapped)
    tracks = library.Pipeline(blind=True, ref_mic=0)(x, RATE).tracks
    outside = (
        np.delete(y, slice(round(6.8 * RATE), round(9.2 * RATE)), 1) for y in (scene.images, tracks)
    )
    assert len(calls) == 2
    assert sdr(*outside).min() > 12


@pytest.mark.parametrize("size", [20, 3])
def test_chunks_that_disagree_are_joined_without_a_step(size):
    results = [
        (Segment(a, b, [], [(max(a - 16, 0), b)]), np.full((1, 80 * BLOCK), gain, np.float32))
        for (a, b), gain in zip(pairwise([0, 20, 20 + size, 60]), (1, 3, 1), strict=True)
    ]
    (result,) = np.hstack([*Stitcher()(results, Signal.of(np.zeros((2, 3800)), 1000), 8)])
    assert len(result) == 3800
    assert np.ptp(result) == pytest.approx(2) or size < 8
    assert np.abs(np.diff(result)).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "room", "batch_size"),
    [
        ("default", "medium1_near", 4),
        ("fasteriva-pairwise", "small1_near", None),
        ("auxiva-ip2", "medium1_near", None),
    ],
)
def test_talkers_keep_their_outputs_and_their_gain(data_dir, method, room, batch_size, monkeypatch):
    if batch_size:  # As on a GPU.
        monkeypatch.setattr("torchiva.files.execute.batch_size", lambda *_: batch_size)
    meeting = ScriptedMeeting(data_dir, room)
    windows = [meeting.scene(window) for window in range(len(meeting.script))]
    mixture = torch.cat([window.mixture for window in windows], dim=1).numpy()
    save("a.flac", mixture)
    assert (
        torchiva("separate", "a.flac", "-o", "out", "--method", method, "--n-src", 2).exit_code == 0
    )

    results = sources("out/a").reshape(2, -1, WINDOW).swapaxes(0, 1)
    iva = {
        "default": None,
        "fasteriva-pairwise": library.FasterIVA(update="pairwise"),
        "auxiva-ip2": library.AuxIVA(update="ip2"),
    }[method]
    outputs, losses = set(), []
    for window, result, names in zip(windows, results, meeting.script, strict=True):
        nearest = (window.references.numpy() @ result.T).argmax(axis=1)
        outputs |= {(name, nearest["AB".index(name)]) for name in names}
        if names == "AB":
            alone = library.separate(window.mixture, RATE, iva)
            losses.append(gains(window, alone).sdr - gains(window, result).sdr)
    assert outputs in ({("A", 0), ("B", 1)}, {("A", 1), ("B", 0)})
    assert np.mean(losses) < 1


def test_a_talker_who_moves_stays_on_their_output(data_dir):
    meeting, moved = Meeting(data_dir, "medium1_near"), Meeting(data_dir, "medium1_far")
    windows = [meeting.scene(window) for window in range(2)]
    meeting.loops[0] = moved.loops[0]
    windows += [meeting.scene(window) for window in range(2, 5)]
    save("a.wav", torch.cat([window.mixture for window in windows], dim=1).numpy())
    assert torchiva("separate", "a.wav", "-o", "out").exit_code == 0
    results = sources("out/a").reshape(2, -1, WINDOW).swapaxes(0, 1)
    orders = {
        tuple((window.references.numpy() @ result.T).argmax(axis=1))
        for window, result in zip(windows, results, strict=True)
    }
    assert orders in ({(0, 1)}, {(1, 0)})


def test_digital_silence_inside_a_long_recording_stays_silent():
    x = np.tile(clip(), 25)
    x[:, :20000] = x[:, 40000:80000] = 0
    save("a.wav", x, 1000)
    separate("a.wav")
    assert_adds_up("out/a", x[0])
    assert not sources("out/a")[:, 42000:78000].any()


def test_a_fault_late_in_a_long_recording_leaves_nothing_behind():
    x = np.tile(clip(), 15)
    x[0, 55000] = np.nan
    save("a.wav", x, 1000, subtype="FLOAT")
    assert "NaN in channel 0 at 55.000 s" in separate("a.wav", exit_code=1).stderr
    assert not written()


def test_a_long_mp3_is_read_without_glitches():
    save("a.mp3", np.tile(clip(n_samples=100000), 3), 8000)
    separate("a.mp3")
    assert_adds_up("out/a", soundfile.read("a.mp3")[0][:, 0])
