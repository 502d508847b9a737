"""The simulator's rooms, people, noises and equipment, against physics."""

from dataclasses import replace

import numpy as np
import pyroomacoustics
import pytest
import scipy.signal
import soundfile
import torch
from helpers import error
from hypothesis import given
from hypothesis import strategies as st
from pyroomacoustics.experimental import measure_rt60
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torchiva.training.simulation import motion, rooms, scenes
from torchiva.training.simulation.conversations import Meeting, converse
from torchiva.training.simulation.corpus import Clip, draw_excerpts, find_corpus
from torchiva.training.simulation.faults import with_fault
from torchiva.training.simulation.noises import NOISES
from torchiva.training.simulation.scenes import Conditions, render, render_images
from torchiva.training.simulation.vocal import MANNERS

ROOM = rooms.Room(
    size=np.array([5.0, 4.2, 3.1]),
    t60=0.35,
    mics=np.array([[2.0, 1.7, 1.2], [2.1, 1.7, 1.2]]),
    talkers=np.array([[3.1, 2.9, 1.6]]),
)


def test_arrays_span_two_centimetres_to_a_metre(rng):
    gaps = [np.linalg.norm(np.diff(rooms.draw_room(2, rng).mics, axis=0)) for _ in range(1000)]
    assert 0.02 <= min(gaps) < 0.022
    assert 0.9 < max(gaps) <= 1


@given(st.integers(2, 4), st.integers(0, 2**32))
def test_everything_is_inside_the_room(n_src, seed):
    room = rooms.draw_room(n_src, np.random.default_rng(seed))
    places = np.concatenate([room.mics, room.talkers])
    assert ((places > 0) & (places < room.size)).all()


@pytest.mark.parametrize("t60", [0.2, 0.7])
def test_responses_decay_as_asked(rng, t60):
    response = rooms.impulse_responses(replace(ROOM, t60=t60), rng)[0, 0].numpy()
    assert measure_rt60(response, 16000, decay_db=30) == pytest.approx(t60, rel=0.15)


def test_the_diffuse_tail_has_the_energy_of_the_image_sources_it_replaces(rng):
    absorption = -np.expm1(-0.161 * ROOM.size.prod() / 99.04 / ROOM.t60)  # 99.04 m² of surface
    walls = pyroomacoustics.Material(absorption)
    full = pyroomacoustics.ShoeBox(ROOM.size, fs=16000, materials=walls, max_order=25)
    full.add_microphone(ROOM.mics[0]).add_source(ROOM.talkers[0]).compute_rir()
    ours = rooms.impulse_responses(ROOM, rng)[0, 0].numpy()
    for part in (slice(0, 400), slice(400, 900), slice(900, 2000)):
        ratio = np.square(ours[part]).sum() / np.square(full.rir[0][0][part]).sum()
        assert abs(10 * np.log10(ratio)) < 2


def test_diffuse_noise_has_the_coherence_of_a_diffuse_field(rng):
    noise = torch.fft.irfft(rooms.diffuse_noise(ROOM.mics, 1, 2**18, rng))[0].numpy()
    hz, coherence = scipy.signal.coherence(*noise, fs=16000)
    np.testing.assert_allclose(coherence, np.sinc(2 * hz * 0.1 / 343) ** 2, atol=0.06)
    np.testing.assert_allclose(noise.std(-1), 1, atol=0.02)


@pytest.mark.parametrize("sample_rate", [8000, 22050, 48000])
def test_short_files_of_any_rate_keep_their_pitch_but_for_the_speed(tmp_path, rng, sample_rate):
    tone = np.sin(2 * np.pi * 1000 * np.arange(sample_rate) / sample_rate)
    soundfile.write(tmp_path / "tone.wav", np.stack([tone, 0 * tone], -1), sample_rate)
    (talker,) = draw_excerpts(
        [Clip(tmp_path / "tone.wav", sample_rate, sample_rate)], 1, 48000, rng
    )
    assert 795 < torch.fft.rfft(talker).abs().argmax() / 3 < 1255
    assert talker[-16000:].std() > 0.5


def test_a_corpus_is_in_path_order_without_hidden_files_transcripts_or_loops(tmp_path):
    names = ["b.WAV", "c.ogg", "a/x.flac", "a/y.mp3", "a/b/1.wav", "a/b/2.wav", "d/1.wav", "d/2.au"]
    for name in [*reversed(names), "._b.wav", ".trash/1.wav"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(tmp_path / name, np.zeros(9000), 16000)
    (tmp_path / "a" / "transcript.txt").touch()
    (tmp_path / "d" / "loop").symlink_to(tmp_path)
    clips = find_corpus(tmp_path, None, None, pytest.fail).speech
    assert [clip.path for clip in clips] == [tmp_path / name for name in names]


def test_a_talker_on_the_way_to_a_microphone_sounds_higher(rng):
    tone = torch.fft.rfft(torch.sin(2 * np.pi * 2000 * torch.arange(32000) / 16000))
    direct = torch.zeros(2, 1024).index_fill_(1, torch.tensor(50), 1)
    offsets, path = np.array([[-5.0, 0, 0], [5, 0, 0]]), np.linspace((0, 0, 0), (2, 0, 0), 127)
    heard = motion.heard_moving(tone, direct, offsets, path, rng)
    doppler = 2000 / 343  # At 1 m/s.
    np.testing.assert_allclose(
        heard.abs().argmax(-1) / 2, [2000 + doppler, 2000 - doppler], atol=0.6
    )


@pytest.mark.parametrize("manner", [*MANNERS, "words", "noise"])
def test_a_manner_belongs_to_the_talkers_image(corpus, manner):
    conditions = Conditions(2, 2, 32768, 30, layout="dry", manners=(manner,), brightness=6)
    scene = render(conditions, corpus, np.random.default_rng(0))
    assert scene.images.isfinite().all()
    assert (scene.mixture[0] - scene.images.sum(0)).std() < 0.05 * scene.mixture[0].std()


def test_a_talker_who_does_not_move_is_convolved(rng):
    speech, responses = torch.fft.rfft(torch.randn(32768)), rooms.impulse_responses(ROOM, rng)[0]
    heard = motion.heard_moving(
        speech, responses, ROOM.talkers - ROOM.mics, np.zeros((130, 3)), rng
    )
    assert error(heard, speech * torch.fft.rfft(responses, 32768)) < 1e-2


@pytest.mark.parametrize(
    ("noise", "layout", "how"),
    list(
        zip(
            NOISES,
            ["array", "dry", "measured"] * 3,
            ["walk", "fixed", "sway", "sway", *["fixed"] * 5],
            strict=True,
        )
    ),
)
def test_a_scene_is_its_talkers_plus_noise_at_the_stated_level(corpus, rng, noise, layout, how):
    mixture, images, _ = render(Conditions(2, 2, 32768, 7, layout, how, (noise,)), corpus, rng)
    assert 20 * np.log10(error(mixture[0], images.sum(0))) == pytest.approx(-7, abs=0.05)


@pytest.mark.parametrize("n_taps", [300, 1024, 1500])
def test_a_fixed_talker_is_convolved_circularly(n_taps):
    signal, responses = torch.randn(1024), torch.randn(2, n_taps)
    expected = [np.convolve(signal.tile(2), taps[:1024])[1024:2048] for taps in responses]
    np.testing.assert_allclose(scenes._convolved(signal, responses), expected, atol=1e-3)


def test_the_noise_gets_one_gain_at_all_microphones():
    speech, noise = torch.randn(3, 999) * torch.tensor([[1], [9], [0]]), torch.randn(3, 999)
    gain = 0.1 * speech[0].norm() / noise[0].norm()
    torch.testing.assert_close(scenes._with_noise(speech, noise, 20), speech + gain * noise)


def test_a_talker_who_gets_no_turn_is_silent(corpus, rng, monkeypatch):
    monkeypatch.setattr(scenes, "_script", lambda *_: [(0, 0.0, 1.0)])
    mixture, images, _ = render(Conditions(2, 2, 16384, 20), corpus, rng)
    assert mixture.isfinite().all()
    assert not images[-1].any()


class HostAndDevice(TorchFunctionMode):
    """Marks the tensors that would stay on the host beside a GPU, and refuses what that would."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        inputs = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        on_host = {hasattr(x, "on_host") for x in inputs}
        if func is torch.as_tensor:
            return func(*args, **kwargs).clone()
        assert len(on_host) < 2, func
        assert func is not torch.Tensor.numpy or on_host == {True}
        assert "generator" not in kwargs or kwargs.get("device") == "cpu"
        result = args[0].clone() if func is torch.Tensor.cpu else func(*args, **kwargs)
        if func is torch.Tensor.cpu or kwargs.get("device") == "cpu" or on_host == {True}:
            for tensor in tree_leaves(result):
                if isinstance(tensor, torch.Tensor):
                    tensor.on_host = True
        return result


@pytest.mark.parametrize(
    ("layout", "how", "fault"),
    [("array", "walk", "coding"), ("measured", "fixed", "gate"), ("close", "sway", "narrowband")],
)
def test_a_scene_stays_on_the_default_device(corpus, rng, monkeypatch, layout, how, fault):
    monkeypatch.delattr(torch, "from_numpy")  # It ignores that device, and any mode.
    with HostAndDevice():
        conditions = Conditions(2, 2, 16384, 7, layout, how, NOISES, fault=fault)
        assert not hasattr(render_images(conditions, corpus, rng).mixture, "on_host")


def test_a_scene_takes_the_default_dtype(corpus, rng):
    torch.set_default_dtype(torch.float64)
    try:
        scene = render(
            Conditions(2, 2, 16384, 7, "array", "walk", NOISES, fault="gate"), corpus, rng
        )
    finally:
        torch.set_default_dtype(torch.float32)
    assert scene.mixture.dtype == scene.images.dtype == torch.float64


def test_close_microphones_hear_their_own_talkers_best_and_in_their_turns(corpus, rng):
    conditions = Conditions(2, 2, 96000, 60, "close", takes_turns=True, spread_db=0)
    mixture, images, script = render(conditions, corpus, rng)
    assert max(map(error, mixture, images)) < 0.5
    for talker, image in enumerate(images):
        spans = [slice(int(16000 * a), int(16000 * b)) for k, a, b in script if k == talker]
        assert sum(image[span].square().sum() for span in spans) > 0.97 * image.square().sum()


def test_faults_do_what_they_are_named_for(corpus, rng):
    clean, images, _ = render(Conditions(1, 2, 48000, 90, "dry"), corpus, rng)

    def faulty(name):
        return with_fault(name, clean, images, [0], rng)

    clipped, coded = faulty("clipping")[0], faulty("coding")[0]
    assert (clipped.abs() == clipped.abs().max()).sum() > 10
    assert 0.01 < error(coded, clean) < 0.5  # Lossy, and in time.
    gated, narrow = faulty("gate"), faulty("narrowband")
    assert (gated[0].abs() < 0.21 * clean.abs()).float().mean() > 0.02
    assert torch.fft.rfft(narrow[0])[:, 21100:].abs().max() < 1e-3
    assert max(error(mixture[0], talker[0]) for mixture, talker in (gated, narrow)) < 1e-3


def conversation(corpus, layout="dry", **meeting):
    conditions = Conditions(2, 3, 8 * 16000, 60, layout, takes_turns=True)
    return converse(Meeting(conditions, **meeting), corpus, np.random.default_rng(1))


def test_in_a_conversation_each_talks_in_their_turns_alone(corpus):
    scene, talks = conversation(corpus, n_walkers=1), torch.zeros(2, 8 * 16000, dtype=torch.bool)
    for talker, start, end in scene.script:
        talks[talker, int(start * 16000) : int(end * 16000) + 500] = True
    assert (scene.images.square() * talks).sum(1).div(scene.images.square().sum(1)).min() > 0.999
    assert error(scene.images.sum(0), scene.mixture[0]) < 0.01


@pytest.mark.parametrize("change", ["gain", "delay"])
def test_a_change_strikes_one_channel_from_some_time_on(corpus, change):
    differs = conversation(corpus, change=change).mixture != conversation(corpus).mixture
    assert differs.any(1).sum() == 1
    assert 0.3 <= differs.any(0).float().argmax() / differs.shape[1] <= 0.7


def test_bleed_is_a_plain_mix_of_the_talkers(corpus):
    conditions = Conditions(2, 2, 4 * 16000, 80, "bleed")
    mixture, images, _ = converse(Meeting(conditions), corpus, np.random.default_rng(0))
    mixing = torch.linalg.lstsq(images.T, mixture.T).solution.T
    assert error(mixing @ images, mixture) < 1e-3
    assert mixing.diagonal().tolist() == pytest.approx([1, 1], abs=1e-3)


def test_guests_are_heard_on_their_channel_alone(corpus):
    conditions = Conditions(4, 2, 8 * 16000, 80, "call", takes_turns=True)
    scene = converse(Meeting(conditions, guests=(1, 1)), corpus, np.random.default_rng(0))
    assert error(torch.stack([scene.images[0], scene.images[1:].sum(0)]), scene.mixture) < 1e-3


def test_music_holds_up_the_talk(corpus):
    scene = conversation(corpus, intrusion="music")
    music, talk = (
        x.view(8, -1).std(1) for x in (scene.mixture[0] - scene.images.sum(0), scene.images.sum(0))
    )
    assert music.max() > 3 * music.min()
    assert (music > 3 * talk).any()
