"""A stream at a short delay: its promises about time, and its options."""

import os
import pickle
import signal
import threading
import time
import warnings

import numpy as np
import pytest
import soxr
import torch
from helpers import slow
from rooms import RATE as ROOM_RATE
from rooms import in_noise, overlapped, response, sdr, talk, voices
from scipy.signal import oaconvolve
from stream_signals import RATE, last, mixed, run, snr, talkers

import torchiva
from benchmarks.common.conversations import Conversation
from torchiva import Stream


def quick(n_mics=2, rate=RATE, **options):
    return Stream(rate, n_mics, **{"latency": 0.016, "realtime": False} | options)


@pytest.mark.parametrize(
    ("rate", "latency", "options"),
    [
        (RATE, 0.008, {}),
        (RATE, 0.016, {"noise": "remove", "reverb": "remove"}),
        (RATE, 0.1234, {"n_mics": 3, "far_end": 2}),
        (11025, 0.016, {"n_mics": 3, "n_src": 2}),
    ],
)
def test_no_output_depends_on_input_later_than_the_latency(rate, latency, options):
    mixture = mixed(talkers(10), options.get("n_mics", 2))[:, : round(1.7 * rate)]
    first = run(stream := quick(rate=rate, latency=latency, **options), mixture)
    assert latency - 1 / rate < stream.latency <= latency
    assert not torch.allclose(first[0], first[1])  # The filters have been fitted.
    for sample in (round(1.3 * rate), round(1.6 * rate) + 1):
        changed = mixture.clone()
        changed[:, sample:] = torch.randn_like(changed[:, sample:])
        stream.reset()
        differs = (run(stream, changed) != first).any(0)
        assert sample - latency * rate <= differs.nonzero().min() <= sample


def test_each_sample_comes_out_after_the_latency_however_it_is_cut():
    mixture, stream = mixed(talkers(2)), quick()
    pieces = [stream(sample) for sample in mixture.split(1, dim=-1)]
    assert [piece.shape[-1] for piece in pieces] == [0] * 32 + [1] * (len(pieces) - 32)
    assert torch.equal(torch.cat([*pieces, stream.flush()], -1), run(quick(), mixture, [77, 500]))


def test_new_filters_come_without_clicks():
    """Above the input's band there is nothing to hear but what a change adds."""
    spectra = torch.fft.rfft(mixed(talkers(6)))
    spectra[:, spectra.shape[1] // 4 :] = 0
    output = run(quick(), torch.fft.irfft(spectra))[:, 100:-100]
    power = torch.stft(output, 64, 8, window=torch.hann_window(64), return_complex=True).abs() ** 2
    assert power[:, 20:, 8:-8].sum(1).max() < 2e-3 * power.sum(1).mean()


class Stalling(torchiva.priors.Gauss):
    """A prior that, once armed, stops every fit until it is released."""

    def __init__(self):
        super().__init__()
        self.released, self.threads = threading.Event(), set()
        self.released.set()

    def weigh(self, *arguments):
        self.threads.add(threading.get_ident())
        assert self.released.wait(20), "a call waited for the fit"
        return super().weigh(*arguments)


def test_the_audio_goes_on_while_a_fit_is_stuck_and_then_takes_its_result():
    sources, prior = talkers(10), Stalling()
    stream = quick(prior=prior, realtime=True)
    prior.released.clear()
    prior.threads.clear()
    before, after = mixed(sources).tensor_split([8 * RATE], -1)
    output = torch.cat([stream(chunk) for chunk in before.split(20, -1)], -1)
    torch.testing.assert_close(output[0], before[0, :-32] / 2, atol=1e-5, rtol=0)
    prior.released.set()
    for _ in range(2):  # The stuck fit, and the one on all that came meanwhile.
        stream._worker._job and stream._worker._job.result()
        stream(after[:, :0])
    assert threading.get_ident() not in prior.threads
    assert snr(last(sources, 1), last(run(stream, after), 1)).amax(1).min() > 10


@pytest.mark.parametrize(
    ("options", "pause", "is_beside"),
    [({}, 0.05, True), ({}, 0.001, False), ({"latency": None}, 0.05, False)],
)
def test_by_default_the_pace_decides_where_fits_run(monkeypatch, options, pause, is_beside):
    prior, now = Stalling(), [0.0]
    stream = quick(prior=prior, realtime=None, **options)
    prior.threads.clear()
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    for chunk in mixed(talkers(2)).split(RATE // 20, -1):
        now[0] += pause
        stream(chunk)
    for _ in range(2):
        stream._worker._job and stream._worker._job.result()
        stream(chunk[:, :0])
    assert [thread != threading.get_ident() for thread in prior.threads] == [is_beside]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("in_a_fit", [False, True])
def test_a_used_stream_goes_on_learning_after_a_fork(in_a_fit):
    sources, prior = talkers(10), Stalling()
    stream = quick(prior=prior, realtime=True)
    before, after = mixed(sources).tensor_split([(8 * RATE if in_a_fit else RATE // 2)], -1)

    def settle():
        for _ in range(3):
            stream(after[:, :0])
            stream._worker._job and stream._worker._job.result()

    if in_a_fit:
        prior.released.clear()
        prior.threads.clear()
    stream(before)
    while in_a_fit and not prior.threads:
        time.sleep(0.01)
        stream(after[:, :0])
    in_a_fit or settle()
    if (child := os.fork()) == 0:
        is_separated = False
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(20)
            torch.set_num_threads(1)  # OpenMP's threads are gone too.
            prior.released = threading.Event()
            prior.released.set()
            stream(after[:, :-RATE])
            settle()
            output = last(run(stream, last(after, 1)), 1)
            is_separated = snr(last(sources, 1), output).amax(1).min() > 10
        finally:
            os._exit(int(not is_separated))
    prior.released.set()
    assert os.waitpid(child, 0)[1] == 0


def test_fits_that_fall_behind_are_reported():
    stream = quick(prior=(prior := Stalling()), realtime=True, memory_seconds=6)
    prior.released.clear()
    with pytest.warns(UserWarning, match="realtime=False"):
        stream(mixed(talkers(16)))
    prior.released.set()


def test_a_fit_that_fails_is_reported_and_loses_no_audio():
    def prior(estimates):
        if is_broken:
            raise RuntimeError("no weights")
        return torch.ones_like(estimates.real)

    is_broken, mixture = False, mixed(talkers(2))
    stream, is_broken = quick(prior=prior), True
    with pytest.warns(UserWarning, match="no weights"):
        output = run(stream, mixture)
    torch.testing.assert_close(output.sum(0), mixture[0], atol=1e-4, rtol=0)


@pytest.mark.parametrize("realtime", [False, True])
def test_a_pickle_goes_on_where_it_was(realtime):
    before, after = mixed(talkers(4)).tensor_split([3 * RATE + 5], -1)
    stream = quick(realtime=realtime)
    stream(before)
    twin, after = pickle.loads(pickle.dumps(stream)), after[:, : 40 if realtime else None]
    assert torch.equal(twin(after), stream(after))


def with_loudspeaker(sources, played, n_mics=2, seed=5):
    echo = mixed(played.roll(60, -1), n_mics + 1, seed)[1:] * 3
    return torch.cat([played, mixed(sources, n_mics) + echo]), echo


def test_the_far_end_is_cancelled_from_every_output_while_all_talk():
    *_, played = sources = talkers(14, 3)
    mixture, _ = with_loudspeaker(sources[:2], played[None])
    output = run(quick(3, far_end=0), mixture)
    assert snr(last(sources[:2], 4), last(mixture[1:], 4)).max() < -3
    assert snr(last(sources[:2], 4), last(output, 4)).amax(1).min() > 8


def test_one_microphone_loses_the_echo_again_after_its_path_changes():
    played = talkers(12, 1)
    parts = [with_loudspeaker(0 * played, played, 2, seed)[0][:2] for seed in (5, 6)]
    mixture = torch.cat([parts[0][:, : 7 * RATE], parts[1][:, 7 * RATE :]], -1)
    output = run(quick(2, far_end=[0]), mixture)
    for second in (6, 11):
        span = slice(second * RATE, (second + 1) * RATE - 100)
        assert output[:, span].norm() < 0.05 * mixture[1, span].norm()


def fed(mixture, rate=ROOM_RATE, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return run(quick(len(mixture), rate, **options), torch.as_tensor(mixture)).numpy()


def gain(scene, output, start):
    tail = np.s_[:, round(start * ROOM_RATE) :]
    images, microphone = scene.images[tail], scene.mixture[[0] * len(scene.images)]
    return (sdr(images, output[tail]) - sdr(images, microphone[tail])).mean()


@pytest.mark.usefixtures("kernel")
class TestSpeech:
    @pytest.mark.parametrize(("n_mics", "latency"), [(2, 0.008), slow(8, 0.016), slow(8, None)])
    def test_gains_within_seconds_on_any_array(self, n_mics, latency):
        scene = overlapped(n_mics)
        scene = Conversation(scene.mixture[:, :80000], scene.images[:, :80000], scene.turns)
        assert gain(scene, fed(scene.mixture, n_src=2, latency=latency), 3) > 6

    def test_an_empty_top_band_does_no_harm(self):
        scene = overlapped()
        wide = soxr.resample(scene.mixture[:, :64000].T, ROOM_RATE, 44100).T.copy()
        output = soxr.resample(fed(wide, 44100).T, 44100, ROOM_RATE).T
        assert (
            gain(Conversation(scene.mixture[:, :64000], scene.images[:, :64000], []), output, 2.5)
            > 6
        )

    def test_an_offset_does_no_harm(self):
        scene = overlapped(3)
        scene = Conversation(scene.mixture[:, :64000], scene.images[:, :64000], [])
        plain, offset = (gain(scene, fed(scene.mixture + x, n_src=2), 3) for x in (0, 0.05))
        assert offset > plain - 3

    def test_noise_is_removed_on_request(self):
        scene = in_noise(1, 2)
        kept, removed = (fed(scene.mixture, n_src=1, noise=mode) for mode in ("keep", "remove"))
        assert gain(scene, removed, 2.5) > gain(scene, kept, 2.5) + 1.5

    def test_echo_is_removed_on_request(self):
        speech, responses = voices()[0][None, : 5 * ROOM_RATE], response(25, 2)
        responses[:, 800:] *= 4
        mixture, early = (
            oaconvolve(speech, taps, axes=1)[:, : speech.shape[1]].astype("f")
            for taps in (responses, responses[:1, :800])
        )
        scene = Conversation(mixture, early, [])
        kept, dry = (fed(mixture, n_src=1, reverb=mode) for mode in ("keep", "remove"))
        assert abs(gain(scene, kept, 3)) < 1.5
        assert gain(scene, dry, 3) > 3

    def test_counts_the_talkers_and_tells_who_speaks(self):
        scene = talk([(0, 0, 2.5), (1, 2.5, 5.5), (0, 5.5, 7), (1, 7, 8.5)], 9.5, n_mics=3)
        stream, pieces, said = quick(3, ROOM_RATE, n_src="auto"), [], []
        for chunk in np.split(scene.mixture, 95, -1):
            pieces.append(stream(chunk))
            said.append(stream.speaking)
        output = np.hstack([*pieces, stream.flush()])
        assert (stream.n_src, stream.n_talkers) == (3, 2)
        assert not output[2, 6 * ROOM_RATE :].any()
        assert gain(scene, output[:2], 5.5) > 10
        assert said[59:70].count([0]) > 8
        assert said[74:85].count([1]) > 8
        assert said[-3:] == [[]] * 3
