"""``--turns``, and the RTTM that is written."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
from command_line import clip, in_empty_folder, report, save, separate, torchiva  # noqa: F401
from hypothesis import given
from hypothesis import strategies as st
from pyannote.database.util import load_rttm
from rooms import RATE, in_turns, sdr, talk

from torchiva import Pipeline, separate_files
from torchiva.base.errors import InputError
from torchiva.io import ids
from torchiva.io.rttm import plain_names, read_rttm

LINES = "SPEAKER a 1 0.5 2.25 <NA> <NA> Zoë <NA> <NA>\nSPEAKER a 1 3 1 <NA> <NA> B <NA> <NA>\n"


def read(content):
    Path("a.rttm").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_rttm(Path("a.rttm"))


def rttm(script, names, recording="a"):
    rows = (
        f"SPEAKER\t{recording}\t1\t{a}\t{b - a}\t<NA>\t<NA>\t{names[k]}\t<NA>\t<NA>\n"
        for k, a, b in script
    )
    return "".join(rows)


@pytest.mark.parametrize(
    "content",
    [
        *(
            LINES.encode(code)
            for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")
        ),
        LINES.replace("\n", "\r\n\r\n"),
        LINES.replace(" ", "\t"),
        LINES.replace(" ", "   ").replace("\n", " \r"),
        LINES.replace(" <NA> <NA>\n", " 0.9\n"),
        LINES.replace("0.5 2.25", "0.50* 2.25*").replace("<NA>", "<na>"),
        LINES.replace(" <NA> <NA>\n", " -12.5 <NA>\n"),
        LINES.replace(" <NA> <NA>\n", " 1 <NA>\n"),
        LINES.replace("\n", " ;; checked twice\n"),
        LINES.replace("ë", "e\u0308"),
        ";; made by hand\nSPKR-INFO a 1 <NA> <NA> <NA> unknown B <NA> <NA>\n" + LINES,
    ],
)
def test_however_it_was_saved(content):
    assert read(content) == {"a": [("Zoë", 0.5, 2.75), ("B", 3, 4)]}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"SPEAKER a 1 0,5 2 <NA> <NA> A <NA> <NA>", "'0,5' as its start"),
        (b"SPEAKER a 1 5 -2 <NA> <NA> A <NA> <NA>", "'-2' as its duration"),
        (b"SPEAKER a 1 5 nan <NA> <NA> A <NA> <NA>", "'nan' as its duration"),
        (b"SPEAKER a 1 5 2 <NA> <NA> Ann Lee <NA> <NA>", "space in a name"),
        (b"SPEAKER a 1 5 2 <NA> <NA> Speaker 1 <NA> <NA>", "space in a name"),
        (b"SPEAKER a 1 5 2 <NA> <NA> B 2 <NA>", "space in a name"),
        (b"SPEAKER a 1 5 2 <NA> <NA> S 2\nSPEAKER a 1 7 2 <NA> <NA> S 1", "space in a name"),
        (b"SPEAKER my talk 1 5 2 <NA> <NA> A <NA>", "space in a name"),
        (b"SPEAKER a 1 5 2 <NA> <NA> <NA> <NA> <NA>", "names no speaker"),
        (b"SPEAKER a 1 5 2 <na> <na> <na> <na> <na>", "names no speaker"),
        (b"SPEAKER a 1 5 2 <NA> <NA> Zo\xeb <NA> <NA>", "not UTF-8"),
        (b"5.0 7.0 Anna", "not of the form"),
    ],
)
def test_what_is_ambiguous_is_refused_by_its_line(line, cause):
    with pytest.raises(InputError, match=f"line 3 of a.rttm .*{cause}"):
        read(LINES.encode() + line)


@given(
    st.lists(
        st.text() | st.sampled_from(["..", "../x", "CON", "a", "A", "a_2", "é" * 300]), unique=True
    )
)
def test_labels_become_plain_and_distinct_file_names(speakers):
    names = list(plain_names(speakers).values())
    assert len({name.casefold() for name in names}) == len(speakers)
    for name in names:
        assert name.split() == [name]
        assert not set(name) & set('/\\:*?"<>|\0')
        assert name[0] not in ".-"
        assert len(name.encode()) < 200
        assert name != "CON"


def test_given_turns_name_the_tracks_of_each_recording():
    scene = talk(*in_turns([0, 1, 2, 0, 2]))
    for name in ("a", "b c"):
        save(f"in/{name}.wav", scene.mixture)
    save("in/other.wav", scene.mixture)
    text = rttm(scene.turns, ["Ann Lee", "../up", "ann lee"]) + rttm(scene.turns, "xyz", "b_c")
    Path("t.rttm").write_text(text)
    command = "separate", "in", "-o", "out", "--turns", "t.rttm"
    assert "none for other, only for a, b_c" in torchiva(*command).stderr
    tracks = [soundfile.read(f"out/a/{name}.wav")[0] for name in ("Ann_Lee", "_up", "ann_lee_2")]
    for image, track in zip(scene.images, tracks, strict=True):
        assert sdr(image[None], track[None]) > 10
    assert load_rttm("out/b c/turns.rttm")["b_c"].labels() == ["x", "y", "z"]

    Path("t.rttm").write_text(text.replace("\tx\t", "\tw\t"))
    run = torchiva(*command)
    assert "1 already done" in run.stdout
    assert "another --turns" in run.stderr
    torchiva(*command, "--overwrite")
    assert sorted(path.stem for path in Path("out/b c").glob("*.wav")) == ["w", "y", "z"]


def test_speech_that_the_turns_leave_out_is_mentioned_and_foreign_turns_are_refused():
    scene = talk(*in_turns([0, 1, 0], overlap=-0.5))
    save("a.wav", scene.mixture)
    Path("t.rttm").write_text(rttm(scene.turns[::2], "A", "another name"))
    with pytest.warns(UserWarning, match=r"first at 4\.\d s, there is sound in nobody's turn"):
        separate_files("a.wav", "out", turns="t.rttm")
    assert not soundfile.read("out/a/A.wav")[0][5 * RATE : 7 * RATE].any()
    Path("t.rttm").write_text(rttm(np.array(scene.turns, int) * [1, 1000, 1000], "AB"))
    with pytest.warns(UserWarning, match="in seconds"):
        assert separate_files("a.wav", "other", turns="t.rttm")[0]["status"] == "error"


def test_turns_may_go_on_after_a_recorder_has_stopped():
    scene = talk(*in_turns([0, 1, 0, 1, 0, 1]))
    save("a_ch1.wav", scene.mixture[0])
    save("a_ch2.wav", scene.mixture[1, : 9 * RATE])
    Path("t.rttm").write_text(rttm(scene.turns, "AB"))
    run = torchiva("separate", ".", "--mono-files", "-o", "out", "--turns", "t.rttm")
    assert "ran only from 0.00 to 9.00 s" in run.stderr
    starts = [span.start for span in load_rttm("out/a/turns.rttm")["a"].itersegments()]
    assert starts == pytest.approx([start for _, start, _ in scene.turns])


def test_too_many_speakers_are_refused_before_any_work():
    turns = [(f"s{k}", 0, 0.1) for k in range(65)]
    with pytest.raises(ValueError, match="65 speakers, and the limit is 64"):
        Pipeline(aligner=lambda _: pytest.fail("work has begun"))(clip(), RATE, turns=turns)


def test_finding_a_recordings_turns_does_not_go_through_all_others(monkeypatch):
    Path("t.rttm").write_text("".join(rttm([(0, 0, 1)], "A", f"R{k}") for k in range(100)))
    Path("wav.scp").write_text("".join(f"r{k} missing{k}.wav\n" for k in range(100)))
    spelled = []
    monkeypatch.setattr(ids, "as_field", lambda name: spelled.append(name) or name)
    assert "none for" not in separate("wav.scp", "--turns", "t.rttm", exit_code=1).stderr
    assert len(spelled) <= 300


def test_control_characters_reach_neither_the_terminal_nor_the_turns():
    name = "a\x1b]0;x\x07\r\x9b\u202e"
    save(f"in/{name}.wav", clip(n_samples=RATE))
    save(f"in/mono{name}.wav", clip()[0])
    Path("t.rttm").write_text(rttm([(0, 0, 1)], ["B\x1b[2J"], "a_]0;x____"))
    texts = [separate("in", "--turns", "t.rttm", "--noise", "keep", exit_code=1).output]
    texts += [Path("out", name, "turns.rttm").read_text()]
    texts += [separate("--list", save(f"{name}.wav"), exit_code=1).output]
    texts += [separate("in", "--prior", name, exit_code=2).output]
    with pytest.warns(UserWarning, match="mono") as caught:
        separate_files(f"in/mono{name}.wav", "other")
    for text in [*texts, str(caught[0].message)]:
        assert text.replace("\n", "").isprintable()
    assert r"in/a\x1b]0;x\x07\r" in texts[0]
