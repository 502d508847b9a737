import gc

import numpy as np
import pytest
import soundfile
import soxr
import torch
from helpers import slow
from hypothesis import given, settings
from hypothesis import strategies as st
from rooms import response
from scipy.signal import oaconvolve
from stream_signals import RATE, last, mixed, run, snr, talkers

import torchiva
from benchmarks.common.scoring import gains
from benchmarks.common.stream_scenes import Setting, excerpt, swapped_seconds
from benchmarks.conversations import leads_over_microphones
from torchiva import Stream
from torchiva.cli.demo import RECORDING
from torchiva.stream.convolution import convolved
from torchiva.stream.wiener import WienerHopf


@pytest.fixture(scope="module")
def short():
    mixture = mixed(talkers(4))
    return mixture, run(Stream(RATE, 2), mixture)


def test_recovers_the_sources_in_time_with_the_input(backend):
    sources = talkers(10)
    output = run(Stream(RATE, 2, backend=backend), mixed(sources))
    assert output.shape == sources.shape
    assert snr(last(sources, 4), last(output, 4)).amax(1).min() > 12


@pytest.mark.parametrize(("n_mics", "n_src"), [(3, 3), (4, 2), (8, 2)])
def test_more_microphones(n_mics, n_src):
    sources = talkers(12, n_src)
    mixture = mixed(sources, n_mics) + 1e-3 * torch.randn(n_mics, 12 * RATE)
    output = run(Stream(RATE, n_mics, n_src=n_src), mixture)
    assert output.shape == sources.shape
    assert snr(last(sources, 4), last(output, 4)).amax(1).min() > 6


def test_outputs_stay_near_the_microphone_while_both_talkers_walk():
    speech, rng = soundfile.read(RECORDING)[0].T[2:4], np.random.default_rng(0)
    speech = np.stack([np.resize(voice, 9 * 16000) for voice in speech])
    # Each is at a new place every half second.
    steps = np.arange(speech.shape[1]) // 8000
    images = sum(
        oaconvolve(
            (speech * (steps == k))[:, None],
            np.stack([response(seat, 2) for seat in rng.uniform(0, 180, 2)]),
            axes=2,
        )[..., : len(steps)]
        for k in range(steps[-1] + 1)
    )
    mixture = torch.from_numpy(images.sum(0))
    output = run(Stream(16000, 2, latency=0.016, realtime=False), mixture)
    late = (x[:, 4 * 16000 :] for x in (images[:, 0], mixture.numpy(), output.numpy()))
    assert leads_over_microphones(*late).min() > -1


def two_seated_talkers(seconds):
    speech = soundfile.read(RECORDING)[0].T[2:4]
    speech = np.stack([np.resize(voice, seconds * 16000) for voice in speech])
    responses = np.stack([response(seat, 2) for seat in (25, 150)])
    return oaconvolve(speech[:, None], responses, axes=2)[..., : speech.shape[1]]


def test_in_full_doubt_each_output_stays_near_its_talkers_best_microphone(monkeypatch):
    monkeypatch.setattr("torchiva.stream.doubt._misplaced", lambda *_: 1.0)
    voices = two_seated_talkers(9)[:, 0]
    # The second microphone is 3.5 dB better for the first talker.
    mixture = np.array([[1, 1], [1.5, 1]]) @ voices
    mixture += 0.01 * mixture.std() * np.random.default_rng(0).standard_normal(mixture.shape)
    output = run(Stream(16000, 2, latency=0.016, realtime=False), torch.from_numpy(mixture)).numpy()
    late = (x[:, 5 * 16000 :] for x in (voices, mixture, output))
    assert leads_over_microphones(*late).min() > -1
    assert (output.sum(0) - mixture[0]).std() < 0.02 * mixture.std()


def test_the_solver_converges_on_speech_that_was_resampled_to_48_khz():
    images = [soxr.resample(x.T, 16000, 48000).T for x in two_seated_talkers(8)]
    images = torch.from_numpy(np.stack(images) / sum(images).std()).float()
    equations = WienerHopf(images.sum(0), images[:, 0], 18432, 241, sample_rate=48000)
    taps = equations.solve(torch.zeros(2, 2, 18432), 100).numpy()
    assert snr(images[:, 0], convolved(taps, images.sum(0), 241)).diag().min() > 18


def test_takes_any_layer():
    sources = talkers(10)
    output = run(Stream(RATE, 2, torchiva.AuxIVA(10, "ip2")), mixed(sources))
    assert snr(last(sources, 4), last(output, 4)).amax(1).min() > 12


def test_uses_the_given_prior(short):
    points_seen = []

    def prior(estimates):
        points_seen.append(estimates.numel())
        return 1 / (estimates.abs().square().mean(-2, keepdim=True) + 1e-3)

    stream = Stream(RATE, 2, prior=prior)
    points_seen.clear()
    run(stream, short[0])
    assert points_seen[0] < points_seen[-1]


@settings(max_examples=8)
@given(st.lists(st.integers(0, 1500), max_size=5), st.integers(1, 3000))
def test_result_does_not_depend_on_the_cuts(short, sizes, one_more):
    mixture, whole = short
    assert torch.equal(run(Stream(RATE, 2), mixture, [*sizes, one_more]), whole)


def test_output_lags_by_exactly_the_stated_latency(short):
    mixture, whole = short
    stream = Stream(RATE, 2)
    pieces = [stream(sample) for sample in mixture.split(1, dim=-1)]
    lag = round(stream.latency * RATE)
    assert lag == stream.latency_samples
    assert [piece.shape[-1] for piece in pieces] == [0] * lag + [1] * (len(pieces) - lag)
    assert torch.equal(torch.cat([*pieces, stream.flush()], dim=-1), whole)


@pytest.mark.parametrize("sample_rate", [8000, 11025, 16000, 22050, 44100, 48000, 96000])
def test_every_rate_adds_up_to_the_reference_within_half_a_second(sample_rate):
    mixture = torch.randn(2, 2 * sample_rate + 1) * torch.logspace(-3, 0, 2 * sample_rate + 1)
    stream = Stream(sample_rate, 2, ref_mic=1)
    output = run(stream, mixture)
    assert stream.latency <= 0.5
    assert not torch.allclose(output[0], output[1])
    torch.testing.assert_close(output.sum(0), mixture[1], atol=1e-3, rtol=0)


@pytest.mark.parametrize("n_samples", [0, 1, 127, 128, 511, 512, 894, 895, 896, 897])
def test_short_recordings_keep_their_length(n_samples):
    mixture = torch.randn(2, n_samples)
    torch.testing.assert_close(run(Stream(RATE, 2), mixture).sum(0), mixture[0])


@pytest.mark.parametrize("scale", [2.0**-70, 1e-9, 32768, 2.0**70])
def test_level_does_not_matter(short, scale):
    mixture, whole = short
    assert snr(whole, run(Stream(RATE, 2), mixture * scale) / scale).diag().min() > 40


def test_a_bang_does_not_blind_it():
    sources = talkers(18)
    mixture = mixed(sources)
    mixture[0, 3 * RATE] = 1e5
    output = run(Stream(RATE, 2), mixture)
    assert snr(last(sources, 4), last(output, 4)).amax(1).min() > 12


@pytest.mark.parametrize(("channel", "size"), [(0, 3e38), (1, -1e15), (2, 1e25)])
def test_a_sample_too_large_to_be_sound_counts_as_zero(channel, size):
    mixture = torch.cat([mixed(talkers(2)), talkers(2, 1)])
    mixture[channel, RATE] = 0
    expected = run(Stream(RATE, 3, far_end=2), mixture)
    mixture[channel, RATE] = size
    with pytest.warns(UserWarning, match="too large"):
        assert torch.equal(run(Stream(RATE, 3, far_end=2), mixture, [7]), expected)


@pytest.mark.filterwarnings("error")
def test_full_scale_pcm_after_digital_silence_is_no_glitch():
    pcm = np.zeros((2, 100), np.int32)
    pcm[:, 50] = -(2**31)
    stream = Stream(RATE, 2)
    assert np.hstack([stream(pcm), stream.flush()]).sum(0)[50] == pytest.approx(-(2**31))


@pytest.mark.parametrize("weights", [(0, 0), (1, 1), (1, 0), (0, 1)])
def test_silent_dead_and_equal_channels(weights, recwarn):
    mixture = torch.tensor(weights)[:, None] * talkers(8)[0]
    output = run(Stream(RATE, 2), mixture)
    assert ["ref_mic" in str(w.message) for w in recwarn] == [True] * (weights == (0, 1))
    torch.testing.assert_close(output.sum(0), mixture[0], atol=1e-3, rtol=0)
    assert output.abs().max() <= 2 * mixture.abs().max()


@pytest.mark.parametrize(
    ("convert", "kind", "dtype"),
    [
        (lambda x: x.double(), torch.Tensor, torch.float64),
        (lambda x: x.clone().requires_grad_(), torch.Tensor, torch.float32),
        (lambda x: x.numpy(), np.ndarray, np.float32),
        (lambda x: np.asfortranarray(x.numpy(), ">f8"), np.ndarray, np.float64),
    ],
)
def test_gives_back_the_kind_it_was_given(short, convert, kind, dtype):
    stream = Stream(RATE, 2)
    pieces = [stream(convert(short[0])), stream.flush()]
    assert all(isinstance(piece, kind) and piece.dtype == dtype for piece in pieces)
    assert np.array_equal(np.hstack([np.asarray(piece.data) for piece in pieces]), short[1].numpy())


def test_integer_samples_keep_their_scale(short):
    pcm = (short[0] * 3000).numpy().astype(np.int16)
    stream = Stream(RATE, 2)
    np.testing.assert_allclose(np.hstack([stream(pcm), stream.flush()]).sum(0), pcm[0], atol=0.5)


def test_the_caller_may_reuse_both_buffers(short):
    mixture, whole = short
    stream, buffer, pieces = Stream(RATE, 2), torch.empty(2, 100), []
    for chunk in mixture.split(100, dim=-1):
        output = stream(buffer.copy_(chunk))
        pieces.append(output.clone())
        output.fill_(torch.nan)
    assert torch.equal(torch.cat([*pieces, stream.flush()], dim=-1), whole)


def test_autocast_and_inference_mode_change_nothing(short):
    mixture, whole = short
    stream = Stream(RATE, 2)
    with torch.autocast("cpu"), torch.inference_mode():
        first = stream(mixture[:, : 3 * RATE])
    assert torch.equal(torch.cat([first, run(stream, mixture[:, 3 * RATE :])], dim=-1), whole)


@pytest.mark.parametrize(
    ("chunk", "error", "message"),
    [
        (torch.full((2, 5000), torch.nan), ValueError, "NaN"),
        (np.array([[0.0, 1.0], [np.inf, 0.0]]), ValueError, "infinity"),
        (torch.zeros(100, 2), ValueError, "Transpose"),
        (torch.zeros(3, 100), ValueError, "n_mics=2"),
        (torch.zeros(2), ValueError, "n_mics=2"),
        (torch.zeros(2, 2, 100), ValueError, "n_mics=2"),
        (torch.zeros(2, 100, dtype=torch.complex64), TypeError, "real"),
        (np.zeros((2, 100), complex), TypeError, "real"),
        (b"\0\0\0\0", TypeError, "bytes"),
    ],
)
def test_a_refused_chunk_leaves_no_trace(short, chunk, error, message):
    mixture, whole = short
    stream = Stream(RATE, 2)
    first = stream(mixture)
    with pytest.raises(error, match=message):
        stream(chunk)
    assert torch.equal(torch.cat([first, stream.flush()], dim=-1), whole)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_mics": 1}, ValueError, "n_mics"),
        ({"sample_rate": 2, "n_mics": 16000}, ValueError, "order"),
        ({"sample_rate": 0}, ValueError, "sample_rate"),
        ({"n_src": 3}, ValueError, "n_src"),
        ({"ref_mic": 2}, ValueError, "ref_mic"),
        ({"memory_seconds": 0.5}, ValueError, "seconds"),
        ({"memory_seconds": float("inf")}, ValueError, "finite"),
        ({"sample_rate": 44.1}, ValueError, "hertz"),
        ({"sample_rate": 1e9}, ValueError, "768000 Hz"),
        ({"sample_rate": 192000, "n_mics": 8}, ValueError, "resample to 96000"),
        ({"n_mics": 17}, ValueError, "at most 16 talkers"),
        ({"n_mics": 20, "n_src": (2, 17)}, ValueError, "at most 16 talkers"),
        ({"latency": 0.007}, ValueError, "0.008"),
        ({"latency": 16}, ValueError, "seconds"),
        ({"realtime": "yes"}, TypeError, "realtime"),
        ({"reverb": "dry"}, ValueError, "reverb"),
        ({"noise": "less"}, ValueError, "noise"),
        ({"n_src": "many"}, ValueError, "auto"),
        ({"n_src": (2, 3)}, ValueError, "2 microphones"),
        ({"far_end": 2}, ValueError, "far_end=2"),
        ({"far_end": [0, 1]}, ValueError, "leave a microphone"),
        ({"far_end": 1, "ref_mic": 1}, ValueError, "ref_mic"),
        ({"far_end": 1, "n_src": 2}, ValueError, "n_src"),
        ({"backend": "gpu"}, ValueError, "backend"),
        ({"iva": "fast"}, TypeError, "layer"),
        ({"iva": torchiva.AuxIVA(), "n_src": 1}, ValueError, "default recipe"),
    ],
)
def test_bad_options_are_refused_at_once(options, error, message):
    with pytest.raises(error, match=message):
        Stream(**{"sample_rate": RATE, "n_mics": 2} | options)


def test_a_large_array_is_separated_on_the_microphones_that_the_kernel_takes(monkeypatch):
    counts, forward = set(), torchiva.Separator.forward

    def counted(self, waveform, *lengths, **options):
        counts.add(len(waveform))
        return forward(self, waveform, *lengths, **options)

    monkeypatch.setattr(torchiva.Separator, "forward", counted)
    stream = Stream(RATE, 20, torchiva.FasterIVA(1, n_src=1))
    stream._steps(mixed(talkers(12), 20))
    assert counts == {16}


def test_reset_forgets_everything(short):
    stream = Stream(RATE, 2)
    stream(mixed(talkers(6), seed=1))
    stream.reset()
    assert torch.equal(run(stream, short[0]), short[1])


def test_flush_keeps_what_was_learnt():
    sources, stream = talkers(10), Stream(RATE, 2)
    first = run(stream, mixed(sources))
    order = snr(last(sources, 4), last(first, 4)).argmax(1)
    second = run(stream, mixed(last(sources, 1)))
    assert snr(last(sources, 1), second[order]).diag().min() > 12
    assert stream.flush().shape == (2, 0)


def reachable_bytes(root):
    """The storage of all the tensors and arrays that ``root`` keeps alive."""
    seen, storages, todo = set(), {}, [root]
    while todo:
        item = todo.pop()
        if isinstance(item, torch.Tensor):
            storages[item.untyped_storage().data_ptr()] = item.untyped_storage().nbytes()
        elif isinstance(item, np.ndarray):
            storages[id(item)] = item.nbytes * (item.base is None)
            todo.append(item.base)
        elif id(item) not in seen and type(item).__name__ not in ("type", "module", "function"):
            seen.add(id(item))
            todo += gc.get_referents(item)
    return sum(storages.values())


def test_memory_is_bounded():
    stream, mixture = Stream(RATE, 2, memory_seconds=6), mixed(talkers(48))
    sizes = []
    for chunk in mixture[:, : 16 * RATE].split(RATE // 2, dim=-1):
        stream(chunk)
        sizes.append(reachable_bytes(stream))
    stream(mixture[:, 16 * RATE :])
    assert sizes[0] < reachable_bytes(stream) < 1.1 * max(sizes)


@pytest.mark.parametrize(
    ("silent", "noise"), [([0], 1e-3), ([1], 1e-3), ([0, 1], 1e-3), ([0, 1], 0)]
)
def test_talkers_keep_their_outputs_through_silence(silent, noise):
    sources = talkers(44).clone()
    sources[silent, 10 * RATE : 42 * RATE] = 0
    output = run(
        Stream(RATE, 2, memory_seconds=8), mixed(sources) + noise * torch.randn(2, 44 * RATE)
    )
    order = snr(sources[:, 5 * RATE : 10 * RATE], output[:, 5 * RATE : 10 * RATE]).argmax(1)
    assert snr(last(sources, 2), last(output[order], 2)).diag().min() > 12


def test_a_move_cuts_a_long_memory_short():
    sources = talkers(40)
    before, after = sources.tensor_split([28 * RATE], dim=-1)
    moved = mixed(after * torch.tensor([[1], [0]])) + mixed(
        after * torch.tensor([[0], [1]]), seed=1
    )
    output = run(Stream(RATE, 2, memory_seconds=60), torch.cat([mixed(before), moved], dim=-1))
    order = snr(last(before, 4), last(output[:, : 28 * RATE], 4)).argmax(1)
    assert snr(last(sources, 4), last(output[order], 4)).diag().min() > 12


def test_a_newcomer_takes_the_free_output():
    sources = talkers(30).clone()
    sources[0, 12 * RATE : 24 * RATE] = sources[1, : 12 * RATE] = 0
    output = run(Stream(RATE, 2), mixed(sources) + 1e-3 * torch.randn(2, 30 * RATE))
    first = int(output[:, 6 * RATE : 12 * RATE].square().sum(-1).argmax())
    output = output[[first, 1 - first]]
    assert snr(sources[:, 18 * RATE : 24 * RATE], output[:, 18 * RATE : 24 * RATE])[1, 1] > 12
    assert snr(last(sources, 6), last(output, 6)).diag().min() > 12


def test_a_move_with_the_most_microphones_and_the_least_memory():
    before, after = talkers(16).tensor_split([8 * RATE], dim=-1)
    mixture = torch.cat([mixed(before, 32), mixed(after, 32, seed=1)], dim=-1)[:, ::2]
    output = run(Stream(RATE // 2, 32, torchiva.FasterIVA(1, n_src=1), memory_seconds=6), mixture)
    assert output.shape == (1, 8 * RATE)
    assert output.isfinite().all()


def gain(scene, output, start, end):
    span = slice(start * scene.sample_rate, end * scene.sample_rate)
    return gains(excerpt(scene, span), output[:, span]).sdr


@pytest.mark.usefixtures("kernel")
class TestSpeechInRooms:
    @pytest.fixture(params=[1, slow(4)])
    def setting(self, request, data_dir):
        return Setting(data_dir, request.param)

    def test_settles_near_the_offline_gain(self, setting):
        scene = setting.still(30)
        output = run(Stream(16000, 2), scene.mixture)
        offline = torchiva.separate(scene.mixture, 16000, reverb="ignore")
        assert gain(scene, output, 20, 30) > gain(scene, offline, 20, 30) - 2
        assert swapped_seconds(scene, output) == []

    @pytest.mark.slow
    def test_is_back_ten_seconds_after_a_move(self, setting):
        scene = setting.move(60, (30, 45), [0, 1])
        output = run(Stream(16000, 2), scene.mixture)
        assert gain(scene, output, 55, 60) > gain(scene, output, 25, 30) - 2
        assert set(swapped_seconds(scene, output)) <= {*range(30, 35), *range(45, 50)}

    @pytest.mark.slow
    def test_remembers_a_talker_for_a_minute(self, setting):
        scene = setting.pause(90, (25, 85), [setting.draw % 2])
        output = run(Stream(16000, 2), scene.mixture)
        assert swapped_seconds(scene, output) == []
        assert gain(scene, output, 85, 90) > gain(scene, output, 15, 25) - 3

    def test_swaps_would_be_noticed(self, setting):
        scene = setting.still(10)
        crossed = torch.cat(
            [scene.references[:, :128000], scene.references.flip(0)[:, 128000:]], -1
        )
        assert swapped_seconds(scene, crossed) == [8, 9]
