"""``Pipeline``: its inputs, its result and its steps."""

import functools
import pickle
import re
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from command_line import in_empty_folder, save, sources  # noqa: F401
from helpers import error
from rooms import RATE, in_turns, overlapped, sdr, talk

import torchiva
from torchiva import Pipeline, steps
from torchiva.base.errors import as_flags

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@functools.cache
def dialogue():
    return talk(*in_turns([0, 1, 0, 1], overlap=1.2))


@functools.cache
def usual():
    return Pipeline(n_src="auto")(dialogue().mixture, RATE)


def test_arrays_tensors_paths_and_the_command_agree():
    x = dialogue().mixture
    save("a.wav", x, subtype="FLOAT")
    mono = [save(f"{k}.wav", x[k], subtype="FLOAT") for k in range(2)]
    torchiva.separate_files("a.wav", "out", n_src="auto")
    assert error(sources("out/a"), usual().tracks) < 1e-4
    pipeline = pickle.loads(pickle.dumps(Pipeline(n_src="auto", in_memory_mib=0.1)))
    for arguments in (["a.wav"], [mono], [torch.from_numpy(x), RATE], [[*x], [RATE, RATE]]):
        result = pipeline(*arguments)
        assert isinstance(result.tracks, torch.Tensor) == isinstance(arguments[0], torch.Tensor)
        assert error(np.asarray(result.tracks), usual().tracks) < 1e-4
        assert (result.turns, result.findings) == (usual().turns, [])
    assert (result.speakers, result.ref_mic) == (["source_1", "source_2"], 0)


def test_a_count_only_fixes_the_count():
    for n_src in (None, 2, "2-2"):
        result = Pipeline(n_src=n_src)(dialogue().mixture, RATE)
        assert (result.blind, result.turns) == (False, usual().turns)
        assert error(result.tracks, usual().tracks) < 1e-4


def instruments():
    """A drum and a plucked string, panned apart."""
    rng, time = np.random.default_rng(0), np.arange(6 * RATE) / RATE
    drum = rng.standard_normal(len(time)) * np.exp(-25 * (time % 0.5))
    pitch = 2 * np.pi * 330 * 2 ** (rng.integers(8, size=20)[(time / 0.31).astype(int)] / 12)
    string = sum(np.sin(k * pitch * time) / k for k in range(1, 9)) * np.exp(-9 * (time % 0.31))
    return 0.1 * np.stack([drum, string]), np.array([[1, 0.6], [0.5, 1]])


def test_told_nothing_sound_without_speech_is_separated_blindly_with_a_note():
    sounds, mixing = instruments()
    result = Pipeline()(x := mixing @ sounds, RATE)
    assert result.blind
    assert [(one.kind, one.is_warning) for one in result.findings] == [("blind", False)]
    assert error(result.tracks, torchiva.separate(x, RATE)) < 1e-4
    assert sdr(mixing[0, :, None] * sounds, result.tracks).min() > 15
    with pytest.warns(UserWarning, match="(?s)No talker was found.*blind=True|no track holds"):
        assert not len(Pipeline(n_src="auto")(x, RATE).tracks)


def test_blind_sources_need_no_diariser():
    x = np.tile(overlapped().mixture, 4)
    result = Pipeline(blind=True, diarizer=lambda *_: pytest.fail("it was asked"))(x, RATE)
    assert error(result.tracks.sum(0), x[0]) < 1e-4
    assert error(Pipeline(follow_turns=False)(x, RATE).tracks, result.tracks) < 1e-4


def test_a_blind_clip_is_what_separate_gives_and_has_turns():
    scene = dialogue()
    result = Pipeline(blind=True)(scene.mixture, RATE)
    assert error(result.tracks, torchiva.separate(scene.mixture, RATE)) < 1e-4
    starts = [turn.start for turn in result.turns]
    for _, start, _ in scene.turns:
        assert np.abs(np.subtract(starts, start)).min() < 0.5


def test_alignment_can_be_switched_off_or_replaced():
    x = overlapped().mixture
    late = np.stack([x[0], np.roll(x[1], 1600)])
    with pytest.warns(UserWarning, match="ran only|lie outside"):
        found, told = (
            Pipeline(blind=True, **step)(late, RATE)
            for step in ({}, {"aligner": lambda channels: [steps.Clock(), steps.Clock(0.1)]})
        )
    (aligned,) = (one for one in found.findings if one.kind == "aligned")
    assert (aligned.channel, aligned.is_warning, aligned.start, aligned.end) == (1, False, 0, 8)
    assert min(sdr(overlapped().images, one.tracks).min() for one in (found, told)) > 8
    assert not Pipeline(aligner=None, ref_mic=0, blind=True)(late, RATE).findings


def test_a_diariser_of_ones_own_a_list_and_a_file_name_the_tracks():
    scene = dialogue()
    turns = [(["Host", "Guest"][k], start, end) for k, start, end in scene.turns]
    lines = (f"SPEAKER a 1 {a} {b - a} <NA> <NA> {name} <NA> <NA>\n" for name, a, b in turns)
    Path("a.rttm").write_text("".join(lines))
    for result in (
        Pipeline(diarizer=lambda signal, n_talkers: turns)(scene.mixture, RATE),
        Pipeline()(scene.mixture, RATE, turns=turns),
        Pipeline()(scene.mixture, RATE, turns="a.rttm"),
    ):
        assert result.speakers == ["Guest", "Host"]
        assert [turn.speaker for turn in result.turns] == ["Host", "Guest"] * 2
        assert sdr(scene.images[:1], result.tracks[1:]) > 15


@pytest.mark.parametrize(
    "step",
    [
        {"dereverberation": None},
        {"dereverberation": steps.Dereverberation(torchiva.WPE(n_iter=2))},
        {"postfilter": None},
        {"postfilter": steps.Postfilter(crosstalk_taps=0, least_gain=1)},
        {"gate": None},
        {"gate": steps.Gate(after=1)},
        {"segmenter": steps.Segmenter(turn_seconds=6), "stitcher": None},
        {"segmenter": steps.Segmenter(turn_seconds=6), "stitcher": steps.Stitcher(turn_fade=1)},
        {"iva": torchiva.AuxIVA(update="ip2")},
    ],
    ids=lambda step: "+".join(step),
)
def test_each_step_has_its_say(step):
    result = Pipeline(n_src="auto", **step)(dialogue().mixture, RATE)
    assert error(result.tracks, usual().tracks) > 1e-3
    assert sdr(dialogue().images, result.tracks).min() > 10


def test_with_every_step_off_it_is_the_bare_layer():
    names = [*vars(Pipeline())]
    bare = Pipeline(**dict.fromkeys(names[names.index("aligner") :]))
    x = np.tile(overlapped().mixture, 4)
    assert error(bare(x, RATE).tracks, torchiva.Separator(RATE)(torch.from_numpy(x)).numpy()) < 1e-4


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: Pipeline()(x), "sample_rate"),
        (lambda x: Pipeline()("a.wav", RATE), "Leave out sample_rate"),
        (lambda x: Pipeline()("missing.wav"), "(?i)no such file"),
        (lambda x: Pipeline()(save("mono.wav", x[0])), "mono"),
        (lambda x: Pipeline()(x.T, RATE), "(?i)transpose"),
        (lambda x: Pipeline(n_src=0), "n_src"),
        (lambda x: Pipeline(channels=[0, 2])(x, RATE), "channels"),
        (lambda x: Pipeline(gate=steps.Gate), "gate must be"),
        (lambda x: steps.Gate(after=-1), "after must be"),
        (lambda x: Pipeline(segmenter=print), "subclass"),
        (lambda x: Pipeline(scratch="missing"), "not a folder"),
        (lambda x: Pipeline(n_src="auto", follow_turns=False), "leave out `follow_turns`"),
        (lambda x: Pipeline(blind=True)(x, RATE, turns=[]), "leave out `blind`"),
        (lambda x: Pipeline(diarizer=lambda *_: None)(x, RATE), "diarizer must give"),
        (lambda x: torchiva.separate(x, RATE, guide=x), "Separator's call"),
        (lambda x: Pipeline(n_src="auto", diarizer=None)(x, RATE), "give the turns"),
        (lambda x: Pipeline(iva=torchiva.FasterIVA(n_src=1)), "to the Pipeline"),
        (lambda x: torchiva.separate_files(save("a.wav"), "out", n_iter=3), "`method`"),
        (lambda x: torchiva.separate_files(save("a.wav"), "out", device="x"), 'device="x"'),
    ],
)
def test_errors_name_arguments_and_no_flag(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause) as caught:
        call(overlapped().mixture)
    assert not re.search(r"--[a-z]", str(caught.value))


def test_the_command_spells_arguments_as_flags():
    text = 'use `ref_mic=1, channels=[1, 2, 3], overwrite=True`, `output` or `device="cpu"`'
    assert as_flags(text) == "use --ref-mic 1 --channels 1-3 --overwrite, -o or --device cpu"


def test_no_other_thread_loses_cores(monkeypatch):
    seen, inside, forward = [], [], torchiva.Separator.forward

    def spying(self, *arguments, **side):
        other = threading.Thread(target=lambda: seen.append(torch.get_num_threads()))
        other.start()
        other.join()
        inside.append(torch.get_num_threads())
        return forward(self, *arguments, **side)

    monkeypatch.setattr(torchiva.Separator, "forward", spying)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        clips = [
            save(f"{rate}.wav", overlapped().mixture[:, : 2 * RATE], rate) for rate in (8000, 9000)
        ]
        torchiva.separate_files(clips, "out", method="fasteriva", n_iter=1, blind=True)
        assert (seen, inside, torch.get_num_threads()) == ([2, 2], [1, 1], 2)
    finally:
        torch.set_num_threads(before)
