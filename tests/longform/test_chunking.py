"""Recordings that are separated in chunks."""

import tracemalloc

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
from hypothesis import given
from hypothesis import strategies as st

import torchiva as library
from benchmarks.common.scoring import gains
from benchmarks.long import WINDOW, Meeting
from torchiva.longform.chunking import largest_chunk, separate_in_chunks

SLOW_RATE = 200


def in_chunks(mixture, separate_chunk, batch_size=1, sizes=None):
    position = 0

    def read(n_samples):
        nonlocal position
        position += n_samples
        return mixture[:, position - n_samples : position]

    def separate_each(mixtures):
        if sizes is not None:
            sizes.append(len(mixtures))
        return [*map(separate_chunk, mixtures)]

    chunks = separate_in_chunks(read, mixture.shape[1], SLOW_RATE, separate_each, batch_size)
    return np.hstack([chunk.sources for chunk in chunks])


@given(st.integers(2, 4), st.integers(30 * SLOW_RATE + 1, 900 * SLOW_RATE), st.integers(0, 99))
def test_shuffled_chunks_are_put_back_in_order_across_any_pauses(n_src, n_samples, seed):
    rng = np.random.default_rng(seed)
    clock = np.arange(n_samples)
    syllables = (rng.random((n_src, n_samples)) < 0.5)[:, clock // 50]
    talking = (rng.random((n_src, n_samples)) < 0.4)[:, clock // (60 * SLOW_RATE)]
    levels = 10 ** rng.uniform(-1, 0, (n_src, 1))
    speech = levels * syllables * talking * rng.standard_normal((n_src, n_samples))
    talkers = (speech + 1e-3 * rng.standard_normal(speech.shape)).astype(np.float32)

    def shuffle(mixture):
        assert mixture.shape[1] <= largest_chunk(n_samples, SLOW_RATE, n_src)
        return rng.permutation(mixture)

    result = in_chunks(talkers, shuffle)
    assert result.shape == talkers.shape
    for voice in speech:
        heard = voice != 0
        assert any(np.allclose(row[heard], voice[heard], atol=0.01) for row in result)


def test_a_batch_of_chunks_is_redone_from_where_a_new_talker_starts():
    talkers = np.random.default_rng(0).standard_normal((2, 144 * SLOW_RATE)).astype(np.float32)
    talkers *= np.arange(talkers.shape[1]) // 50 % 2 + 1e-3
    talkers[1, : 26 * SLOW_RATE] = 0
    sizes = []
    np.testing.assert_allclose(in_chunks(talkers, np.copy, 4, sizes), talkers, atol=1e-5)
    assert sizes == [1, 4, 4, 4, 1]


def test_chunks_that_disagree_are_joined_without_a_step():
    gain = iter([1, 3, 1, 3, 1])
    level = np.float32([[1], [-1]]).repeat(60 * SLOW_RATE, axis=1)
    result = in_chunks(level, lambda mixture: next(gain) * mixture)
    assert np.ptp(result[0]) == pytest.approx(2)
    assert np.abs(np.diff(result)).max() < 8 / SLOW_RATE


class Turns(Meeting):
    """Each talker starts alone, and in the end both return from a minute's silence."""

    SCRIPT = 2 * ["A"] + ["", "B", "B", "AB", "AB"] + 6 * [""] + ["B", "AB", "AB"]

    def talking(self, window):
        return [name in self.SCRIPT[window] for name in "AB"]


@pytest.mark.parametrize(
    ("method", "room"),
    [
        ("default", "medium1_near"),
        ("fasteriva-pairwise", "small1_near"),
        pytest.param(
            "auxiva-ip2",
            "medium1_near",
            marks=pytest.mark.xfail(
                strict=True,
                raises=AssertionError,
                reason="talker B changes output, and for a time takes that of talker A",
            ),
        ),
    ],
)
def test_talkers_keep_their_outputs_and_their_gain(data_dir, method, room):
    check_outputs_and_gain(data_dir, method, room)


def test_talkers_keep_them_when_chunks_are_batched_as_on_a_gpu(data_dir, monkeypatch):
    monkeypatch.setattr("torchiva.files.execute.batch_size", lambda *_: 4)
    check_outputs_and_gain(data_dir, "default", "medium1_near")


def check_outputs_and_gain(data_dir, method, room):
    meeting = Turns(data_dir, room)
    windows = [meeting.scene(window) for window in range(len(Turns.SCRIPT))]
    mixture = torch.cat([window.mixture for window in windows], dim=1).numpy()
    save("a.flac", mixture)
    assert torchiva("separate", "a.flac", "-o", "out", "--method", method).exit_code == 0
    assert_adds_up("out/a", mixture[0])

    results = sources("out/a").reshape(2, -1, WINDOW).swapaxes(0, 1)
    iva = {
        "default": None,
        "fasteriva-pairwise": library.FasterIVA(update="pairwise"),
        "auxiva-ip2": library.AuxIVA(update="ip2"),
    }[method]
    outputs, losses = set(), []
    for window, result, names in zip(windows, results, Turns.SCRIPT, strict=True):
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


def test_memory_does_not_grow_with_length():
    def peak(minutes):
        save(f"{minutes}.wav", np.tile(clip(n_samples=6000), 10 * minutes), 1000)
        tracemalloc.start()
        separate(f"{minutes}.wav")
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert soundfile.info(f"out/{minutes}/source_2.wav").frames == minutes * 60000
        return most

    peak(1)  # Imports happen here.
    assert peak(20) < 1.2 * peak(5)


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
