"""Separate recorders: ``align``, and the command's own use of it."""

from functools import partial

import numpy as np
import pyroomacoustics
import pytest
import soundfile
import torch
from command_line import in_empty_folder, report, save, sources, torchiva  # noqa: F401
from helpers import slow_but
from hypothesis import given, settings
from hypothesis import strategies as st
from rooms import RATE, in_turns, overlapped, sdr, table, talk, voices
from scipy.interpolate import CubicSpline
from scipy.signal import oaconvolve, resample_poly

from benchmarks.common.scenes import SUITES, iter_suite
from torchiva import align, separate
from torchiva.io.scratch import Scratch


def recorded(x, offset=0.0, ppm=0.0, rate=RATE):
    """``x`` on another recorder, by an interpolation that shares nothing with the product's."""
    fine = resample_poly(x, 6, 1)
    n_samples = round((offset + len(x) / RATE) * rate)
    seconds = (np.arange(n_samples) / rate - offset) / (1 + ppm / 1e6)
    spline = CubicSpline(np.arange(len(fine)) / (6 * RATE), fine, extrapolate=False)
    return np.nan_to_num(spline(seconds)).astype("f")


@settings(max_examples=8)
@given(
    st.sampled_from([0, -3.2, 0.05, 1.7, 59.5]),
    st.sampled_from([0, -200, -35, 20, 200]),
    st.sampled_from([16000, 44100]),
)
def test_offset_and_drift_are_found(offset, ppm, rate):
    first, second = overlapped(seconds=10).mixture
    waveform, offsets, drifts = align([first, recorded(second, offset, ppm, rate)], [RATE, rate])
    assert waveform.shape == (2, len(first))
    np.testing.assert_array_equal(waveform[0], first)
    assert offsets == pytest.approx((0, offset), abs=1e-3)
    assert drifts == pytest.approx((0, ppm), abs=2)


def test_one_recorders_channels_share_its_clock_and_tensors_stay_tensors():
    x = overlapped(4).mixture
    other = torch.from_numpy(np.stack([recorded(row, 2, 80) for row in x[2:]]))
    waveform, offsets, drifts = align([torch.from_numpy(x[:2]), other], RATE)
    assert isinstance(waveform, torch.Tensor)
    assert (offsets[:2], drifts[:2]) == ((0, 0), (0, 0))
    assert (offsets[2], drifts[2]) == (offsets[3], drifts[3])
    assert drifts[2] == pytest.approx(80, abs=2)


def test_close_microphones_are_aligned_by_their_bleed():
    first, second = table().mixture
    _, offsets, drifts = align([first, recorded(second, 4, -60)], RATE)
    assert offsets[1] == pytest.approx(4, abs=0.008)
    assert drifts[1] == pytest.approx(-60, abs=2)


def test_channels_with_nothing_in_common_are_left_alone_with_a_warning():
    x = np.stack(voices()[:2]).astype("f")
    with pytest.warns(UserWarning, match="offset of channel 1 could not be found"):
        waveform, offsets, _ = align(x, RATE)
    np.testing.assert_array_equal(waveform, x)
    assert np.isnan(offsets[1])


@pytest.mark.parametrize("radians", [0.4, 1.5])
def test_a_talker_who_walks_is_no_drift(radians):
    room = pyroomacoustics.ShoeBox(
        [6, 5, 2.8], RATE, materials=pyroomacoustics.Material(0.35), max_order=6
    )
    room.add_microphone_array(np.array([[2.8, 2, 1.3], [2.94, 2, 1.3]]).T)
    for angle in 0.6 + np.linspace(0, radians, 40):
        room.add_source([2.8 + np.cos(angle), 2 + np.sin(angle), 1.4])
    room.compute_rir()
    weights = np.clip(1 - np.abs(np.linspace(0, 39, 160000) - np.arange(40)[:, None]), 0, 1)
    x = [
        sum(oaconvolve(w * voices()[0], rir)[:160000] for w, rir in zip(weights, mic, strict=True))
        for mic in room.rir
    ]
    assert align(x, RATE)[1:] == ((0, 0), (0, 0))


@pytest.mark.parametrize("suite", slow_but(SUITES, "paper2", "wide2", "linear2", "linear3"))
def test_no_false_alarm_on_a_quick_set(data_dir, suite):
    for scene in iter_suite(suite, data_dir):
        waveform, offsets, drifts = align(scene.mixture, RATE)
        assert not any(offsets + drifts), scene.name
        assert torch.equal(waveform, scene.mixture)


@pytest.mark.slow
def test_no_false_alarm_on_real_arrays(data_dir):
    paths = [p for p in data_dir.glob("recordings/*/*.flac") if soundfile.info(p).channels > 1]
    assert len(paths) >= 3
    for path in paths:
        _, offsets, drifts = align(soundfile.read(path)[0].T, RATE)
        assert not any(offsets + drifts), path.name


@pytest.mark.parametrize(
    ("channels", "rate", "cause"),
    [
        (np.ones((1, 99)), RATE, "two or more"),
        (np.ones((999, 2)), RATE, "transpose"),
        (np.ones((2, 99)), [RATE], "2 recordings but 1 sample rates"),
        (np.full((2, 99), np.nan), RATE, "NaN"),
    ],
)
def test_bad_input_is_named(channels, rate, cause):
    with pytest.raises(ValueError, match=cause):
        align(channels, rate)


@pytest.mark.parametrize(("offset", "ppm"), [(0.1, 0), (0, 50)])
def test_the_command_aligns_the_channels_of_one_file(offset, ppm):
    scene = overlapped()
    first, second = scene.mixture
    save("a.wav", np.stack([first, recorded(second, offset, ppm)[: len(first)]]), subtype="FLOAT")
    assert (
        f"aligned channel 1 with channel 0: offset +{offset:.3f} s"
        in torchiva("separate", "a.wav", "-o", "out", "--blind").stdout
    )
    # The block of 64 ms in which the second channel ends is not separated.
    tracks, both = sources("out/a"), slice((len(first) - 1600) // 1024 * 1024)
    np.testing.assert_allclose(tracks.sum(0), first, atol=1e-4)
    clean = sdr(scene.images[:, both], separate(scene.mixture, RATE)[:, both]).mean()
    assert sdr(scene.images[:, both], tracks[:, both]).mean() > clean - 1.5


def test_two_recorders_through_a_long_recording(monkeypatch):
    monkeypatch.setattr("torchiva.files.execute.Scratch", partial(Scratch, in_memory_mib=0.1))
    scene = talk(*in_turns([0, 1] * 10, overlap=1.2))
    first, second = scene.mixture
    save("one/talk.wav", scene.mixture, subtype="FLOAT")
    save("two/laptop.wav", first, subtype="FLOAT")
    save("two/phone.flac", recorded(second, -2, 100, 48000)[:-48000], 48000)
    torchiva("separate", "one", "-o", "out", "--blind")
    run = torchiva("separate", "two", "--mono-files", "-o", "out", "--blind")
    assert "offset -2.000 s" in run.stdout
    assert "ran only from 2.00 to" in run.stderr
    tracks, both = sources("out/two"), slice(2 * RATE, -RATE - 100)
    np.testing.assert_allclose(tracks.sum(0), first, atol=1e-4)
    clean = sdr(scene.images[:, both], sources("out/talk")[:, both]).mean()
    assert sdr(scene.images[:, both], tracks[:, both]).mean() > clean - 1.5


def test_the_command_says_when_it_finds_no_offset_and_cuts_no_track_short():
    save("a_ch1.wav", 0.1 * voices()[0][:64000], subtype="FLOAT")
    save("a_ch2.wav", 0.1 * voices()[1][:80000], subtype="FLOAT")
    torchiva("separate", ".", "--mono-files", "-o", "out", "--blind")
    assert any(line.startswith("found no offset for channel 1") for line in report()[0]["warnings"])
    np.testing.assert_allclose(
        sources("out/a").sum(0)[64000:], 0.1 * voices()[1][64000:80000], atol=1e-6
    )
