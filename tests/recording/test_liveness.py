"""Channels that start late, die or are muted, and channels that are no microphones."""

import numpy as np
import pytest
from command_line import in_empty_folder, save, sources, torchiva  # noqa: F401
from helpers import error
from rooms import RATE, in_turns, overlapped, sdr, table, talk
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.signal import butter, resample_poly, sosfilt

from benchmarks.common.conversations import sdr_table
from torchiva import Pipeline, check_channels, separate
from torchiva.iva.backends import native

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def of_kind(result, kind):
    return [one for one in result.findings if one.kind == kind]


def seconds(start, stop):
    return slice(round(start * RATE), round(stop * RATE))


@pytest.mark.parametrize("options", [{}, {"n_src": 2, "blind": True}])
def test_each_segment_uses_the_channels_that_are_alive_in_it(options):
    scene = talk(*in_turns([0, 1] * 5, overlap=1), 3)
    x = scene.mixture.copy()
    x[1, seconds(0, 6)] = x[2, seconds(14, 30)] = 0
    result = Pipeline(**options)(x, RATE)
    assert [one.channel for one in of_kind(result, "dropout")] == [1, 2]
    assert len(result.tracks) == 2
    order = sdr_table(scene.images, result.tracks).argmax(1)
    for span in (seconds(0, 6), seconds(6, 14), seconds(14, 22)):
        assert sdr_table(scene.images[:, span], result.tracks[order, span]).diagonal().min() > 12


@pytest.mark.parametrize("hiss", [0, 1])
@pytest.mark.parametrize("blind", [True, False])
def test_a_muted_microphone_costs_nothing_outside_the_mute(blind, hiss):
    scene, mute = table(2, 10), seconds(7, 12)
    x = scene.mixture.copy()
    x[1, mute] = hiss * 2e-5 * np.random.default_rng(0).standard_normal(5 * RATE)
    result = Pipeline(blind=blind)(x, RATE)
    (found,) = of_kind(result, "dropout")
    assert (found.channel, found.start, found.end) == pytest.approx((1, 7, 12), abs=0.5)
    assert len(result.tracks) == 2
    outside = [np.delete(y, mute, 1) for y in (scene.images, result.tracks)]
    assert sdr(*outside).min() > 22
    assert error(result.tracks[0, seconds(7.5, 11.5)], x[0, seconds(7.5, 11.5)]) < 1e-4


def test_with_one_microphone_left_nothing_is_dropped():
    x = talk(*in_turns([0, 1] * 4)).mixture.copy()
    x[0, 10 * RATE :] = 0
    result = Pipeline(n_src="auto")(x, RATE)
    assert "not separated" in of_kind(result, "dropout")[0].advice
    assert len(result.tracks) == 2
    assert error(result.tracks.sum(0)[11 * RATE :], x[1, 11 * RATE :]) < 1e-4


@pytest.mark.parametrize("scene", [table, overlapped])
@pytest.mark.parametrize("share", [0.01, 0.18])
@pytest.mark.parametrize("is_resampled", [False, True])
def test_clipping_is_named(scene, share, is_resampled):
    x = scene().mixture.copy()
    x[1] = x[1].clip(-(top := np.quantile(np.abs(x[1]), 1 - share)), top)
    x, rate = (resample_poly(x, 3, 1, axis=1), 3 * RATE) if is_resampled else (x, RATE)
    (line,) = (one for one in check_channels(x, rate).warnings if "clipped" in one)
    assert line.startswith("channel 1 is clipped in")


@pytest.mark.parametrize("levels", [2**15, 2**7, 2**5])
def test_coarse_samples_are_no_clipping(levels):
    x = np.round(overlapped().mixture * levels)
    assert not any("clipped" in line for line in check_channels(x, RATE).warnings)


@pytest.mark.parametrize("depth", [0, 0.01])
def test_gates_are_named(depth):
    x = table(2, 10).mixture
    level = np.sqrt(uniform_filter1d(x**2, 160).clip(0))
    is_open = maximum_filter1d(level > 0.6 * x.std(1, keepdims=True), 1600)
    gated = x * (depth + (1 - depth) * uniform_filter1d(is_open.astype("f"), 160))
    assert any("noise gate" in line for line in check_channels(gated, RATE).warnings)
    assert not any("noise gate" in line for line in check_channels(x, RATE).warnings)


def extras(kind, x):
    rng, size = np.random.default_rng(1), x.shape[1]
    # Biphase mark at 2,000 bits a second.
    flips = np.column_stack([np.ones(size // 8), rng.random(size // 8) < 0.4]).ravel()
    return {
        "copy": -0.5 * x[:1],
        "mix": [[0.7, 0.7]] @ x,
        "stereo mix": [[0.8, 0.4], [0.3, 0.9]] @ x,
        "empty": np.zeros((2, size)),
        "hiss": 0.1 * x.std() * rng.standard_normal((1, size)),
        "timecode": np.resize(flips.cumsum().repeat(4) % 2 - 0.5, (1, size)),
        "lfe": sosfilt(butter(4, 120, fs=RATE, output="sos"), 10 * x.sum(0, keepdims=True)),
    }[kind]


@pytest.mark.parametrize("scene", [table, overlapped])
@pytest.mark.parametrize("kind", ["copy", "mix", "stereo mix", "empty", "hiss", "timecode", "lfe"])
def test_what_is_no_microphone_is_found(kind, scene):
    x = scene().mixture
    other = extras(kind, x)
    first = 0 if kind == "copy" else len(other)
    stacked = np.vstack([x, other] if kind == "copy" else [other, x])
    assert check_channels(np.round(stacked * 2**17), RATE).channels == [first, first + 1]


@pytest.mark.parametrize("flags", ["--blind --n-src 2", "", "--blind"])
def test_a_desks_file_gives_its_microphones_talkers(flags):
    x = table().mixture
    others = [extras(kind, x) for kind in ("mix", "empty", "timecode")]
    save("a.wav", np.vstack([others[0], others[0], x, *others[1:]]), subtype="PCM_24")
    command = "separate", "a.wav", "-o", "out", *flags.split()
    run = torchiva(*command)
    if flags != "--blind":
        assert "such channels are left out" in run.stdout
    else:
        assert "use --channels 2,3" in run.stderr
        run = torchiva(*command, *run.stderr.partition("; use ")[2].split())
    assert run.stderr == ""
    assert len(sources("out/a")) == 2
    assert sdr(table().images, sources("out/a")).min() > 20


def test_a_cameras_microphones_are_passed_on_beside_the_talkers_own():
    scene = table()
    room = uniform_filter1d(np.roll(scene.mixture, 60, 1), 3)
    room = np.ones((2, 2)) @ (room / room.std(1, keepdims=True)) * 0.02
    room = np.stack([room[0], np.roll(room[1], 2)]) + 3e-3 * np.random.default_rng(
        0
    ).standard_normal(room.shape)
    result = Pipeline(blind=True)(np.vstack([room, scene.mixture]), RATE)
    assert result.microphones == [0, 1, 2, 3]
    assert error(result.tracks[2:], separate(scene.mixture, RATE, ref_mic="own")) < 1e-3
    assert error(result.tracks[:2], room) < 1e-6


@pytest.mark.usefixtures("kernel")
@pytest.mark.parametrize(
    "how",
    [lambda x: Pipeline(n_src=2, blind=True)(x, RATE).tracks, lambda x: separate(x, RATE, n_src=2)],
)
def test_a_large_array_stays_on_the_kernel(how, monkeypatch):
    scene, seen, declines = overlapped(32), [], native.declines
    monkeypatch.setattr(native, "declines", lambda x: seen.append(declines(x)) or seen[-1])
    assert sdr(scene.images, how(scene.mixture)).min() > 8
    assert set(seen) == {None}


@pytest.mark.parametrize(("gain", "is_warned"), [(3e-3, True), (1e-5, False)])
def test_leaving_out_what_could_be_a_faint_microphone_is_a_warning(gain, is_warned):
    x = table(3).mixture / table(3).mixture.std(1, keepdims=True) * [[1], [1], [gain]]
    (found,) = of_kind(Pipeline(n_src=2)(x, RATE), "dead")
    assert (found.channel, found.is_warning) == (2, is_warned)
