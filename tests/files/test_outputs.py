"""Results for editors and recognisers, corpora's lists, and the limits of a run."""

import struct
from pathlib import Path

import numpy as np
import pytest
import soundfile
from command_line import (  # noqa: F401
    clip,
    in_empty_folder,
    report,
    result_folders,
    save,
    separate,
    sources,
    torchiva,
)
from corpus_lists import cuts
from helpers import error
from media import broadcast_wave
from rooms import RATE, in_turns, overlapped, table, talk
from scipy.signal import resample_poly

from torchiva import Pipeline, separate_files
from torchiva.files import execute


def read(*paths):
    return np.stack([soundfile.read(path)[0] for path in paths])


@pytest.mark.parametrize("gain", [1, 30])
@pytest.mark.parametrize("bits", [16, 24])
@pytest.mark.parametrize("form", ["wav", "flac"])
def test_integers_hold_the_float_results_at_one_gain_and_never_clip(form, bits, gain):
    save("a.wav", gain * clip(n_samples=4001), subtype="FLOAT")
    separate("a.wav", "-o", "floats")
    run = separate("a.wav", "--format", form, "--bits", bits)
    paths = [f"out/{name}" for name in report()[0]["outputs"]]
    assert paths == [f"out/a/source_{k}.{form}" for k in (1, 2)]
    info, floats = soundfile.info(paths[0]), sources("floats/a")
    assert (info.format, info.subtype) == (form.upper(), f"PCM_{bits}")
    scale = 10 ** (-0.1 / 20) / np.abs(floats).max() if gain > 1 else 1
    np.testing.assert_allclose(read(*paths), scale * floats, atol=2.0 ** (1 - bits))
    assert ("turned down" in run.stdout, run.stderr) == (gain > 1, "")
    assert "already done" in separate("a.wav", "--format", form, "--bits", bits).stdout
    assert "--bits" in separate("a.wav", exit_code=1).stderr
    separate("a.wav", "--overwrite")
    assert sorted(path.name for path in Path("out/a").glob("s*")) == [
        "source_1.wav",
        "source_2.wav",
    ]


def test_results_come_at_the_chosen_rate_and_in_time():
    x = resample_poly(clip(n_samples=16000), 3, 1, axis=1)
    save("a.wav", x, 48000, subtype="FLOAT")
    separate("a.wav", "--rate", 16000, "--rest")
    assert (report()[0]["sample_rate"], report()[0]["n_samples"]) == (16000, 16000)
    assert error(read(*Path("out/a").glob("[rs]*.wav")).sum(0), clip(n_samples=16000)[0]) < 0.03


@pytest.mark.parametrize("flags", [[], ["--blind"]])
def test_tracks_are_named_after_their_files_or_their_ixml_names(flags):
    x, images = table().mixture, table().images
    save("in/show/Zoë.wav", x[[0, 0]])
    save("in/show/ben b.wav", x[1])
    broadcast_wave(
        "in/desk/a.wav", np.vstack([x.sum(0), x[::-1]]) / 2, RATE, 0, ["Mix", "B&amp;B", "Ann"]
    )
    torchiva("separate", "in", "-o", "out", "--mono-files", "--name-tracks", *flags)
    assert error(read("out/show/show/Zoë.wav", "out/show/show/ben_b.wav"), images) < 0.15
    assert error(read("out/desk/a/Ann.wav", "out/desk/a/B_B.wav"), images / 2) < 0.15


def test_an_arrays_tracks_have_no_input_to_be_named_after():
    save("a.wav", overlapped(2, 3).mixture)
    assert "not named after" in separate("a.wav", "--name-tracks").stderr
    assert len(sources("out/a")) == 2


def test_a_named_track_never_replaces_its_input():
    before = [
        save(f"ep/{name}.wav", x).read_bytes()
        for name, x in zip("ab", table().mixture, strict=True)
    ]
    run = torchiva("separate", "ep", "-o", ".", "--mono-files", "--name-tracks", "--overwrite")
    assert "would replace the input" in run.stderr
    assert [Path(f"ep/{name}.wav").read_bytes() for name in "ab"] == before


def dialogue():
    scene = talk(*in_turns([0, 1, 0]))
    return scene, [(f"utt{n}", "AB"[k], a, b) for n, (k, a, b) in enumerate(scene.turns)]


def kaldi_folder(turns, lines="meeting audio/a b.wav\n"):
    Path("data").mkdir(exist_ok=True)
    tables = {
        "wav.scp": [lines],
        "segments": [f"{name} meeting {a} {b}\n" for name, _, a, b in turns],
        "utt2spk": [f"{name} {speaker}\n" for name, speaker, _, _ in turns],
        "text": [f"{name} said in {name}\n" for name, *_ in turns],
    }
    for name, rows in tables.items():
        Path("data", name).write_text("".join(rows))


def test_kaldis_folder_gives_a_file_for_each_segment():
    scene, turns = dialogue()
    save("audio/a b.wav", scene.mixture)
    kaldi_folder([*turns[:-1], (*turns[-1][:3], -1)])
    command = "separate", "--list", "data/wav.scp", "-o", "out", "--split-turns", "--format", "flac"
    assert torchiva(*command).stderr == ""
    for cut, (name, speaker, start, end) in zip(cuts(), turns, strict=True):
        said = cut["supervisions"][0]
        assert (cut["id"], said["speaker"], said["text"]) == (name, speaker, f"said in {name}")
        (audio,) = read(cut["recording"]["sources"][0]["source"])
        image = scene.images["AB".index(speaker), round(start * RATE) :]
        assert len(audio) == (len(image) if name == "utt2" else round((end - start) * RATE))
        assert error(audio, image[: len(audio)]) < 0.2
    assert "already done" in torchiva(*command).stdout
    Path(cuts()[1]["recording"]["sources"][0]["source"]).unlink()
    torchiva(*command)
    assert len([*Path("out/meeting/turns").iterdir()]) == 3
    torchiva("separate", "data/wav.scp", "-o", "out", "--blind", "--overwrite")
    assert sorted(x.name for x in Path("out/meeting").glob("[!.]*")) == [
        "source_1.wav",
        "source_2.wav",
    ]
    assert cuts() == []


def test_a_command_in_a_list_is_never_run_and_the_rest_go_on():
    save("a.wav")
    Path("wav.scp").write_text("bad touch ran |\ngood a.wav\n")
    assert "never run" in separate("wav.scp", exit_code=1).stderr
    assert result_folders() == ["good"]
    assert not Path("ran").exists()


@pytest.mark.parametrize("lines", ["S1.CH1 0.wav\nS1.CH2 1.wav\n", "S1 0.wav 1.wav\n"])
def test_a_list_may_have_a_file_for_each_microphone(lines):
    for mic in (0, 1):
        save(f"{mic}.wav", clip()[mic])
    Path("wav.scp").write_text(lines)
    separate("wav.scp", "--mono-files")
    np.testing.assert_allclose(sources("out/S1").sum(0), clip()[0], atol=2e-4)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("segments", "utt0 meeting 1,5 2\n", "line 1 of data/segments is not of the form"),
        ("segments", "utt0 other 1 2\n", "names none of the recordings"),
        ("utt2spk", "utt0 A\n", "line 2 of data/segments has no speaker"),
        ("wav.scp", "meeting a.wav\nmeeting b.wav\n", "repeats the name meeting"),
    ],
)
def test_a_faulty_kaldi_folder_is_refused_by_its_line(name, content, cause):
    kaldi_folder(dialogue()[1])
    Path("data", name).write_text(content)
    assert cause in separate("data/wav.scp", exit_code=1, blind=False).stderr


@pytest.mark.parametrize("form", ["recordings", "cuts", "overlapping", "turns"])
def test_lhotse_gives_the_inputs_and_loads_the_results(form):
    lhotse = pytest.importorskip("lhotse")
    scene, turns = dialogue()
    recordings = lhotse.RecordingSet(
        [lhotse.Recording.from_file(save("meeting.wav", scene.mixture))]
    )
    supervisions = lhotse.SupervisionSet.from_segments(
        lhotse.SupervisionSegment(
            name, "meeting", a, round(b - a, 3), [0, 1], name, speaker=speaker
        )
        for name, speaker, a, b in turns
    )
    recordings.to_file("dev_recordings.jsonl.gz")
    supervisions.to_file("dev_supervisions.jsonl.gz")
    whole = lhotse.CutSet.from_manifests(recordings, supervisions)
    whole.trim_to_supervisions(
        keep_overlapping=form == "overlapping", keep_all_channels=True
    ).to_file("cuts.json")
    inputs = {"recordings": "dev_recordings.jsonl.gz", "turns": "meeting.wav"}
    given = "dev_supervisions.jsonl.gz" if form == "turns" else None
    separate_files(inputs.get(form, "cuts.json"), "out", turns=given, split_turns=True, bits=16)
    found = lhotse.load_manifest("out/torchiva_cuts.jsonl")
    lhotse.validate(found, read_data=True)
    found = sorted(found, key=lambda cut: cut.id)
    for cut, (name, speaker, start, _) in zip(found, turns, strict=True):
        assert (cut.supervisions[0].text, cut.supervisions[0].speaker) == (name, speaker)
        image = scene.images["AB".index(speaker), round(start * RATE) :][: cut.num_samples]
        assert error(cut.load_audio()[0], image) < 0.2


def test_found_turns_get_files_with_a_margin():
    save("a.wav", dialogue()[0].mixture)
    separate_files("a.wav", "out", n_src="auto", split_turns=True)
    assert [cut["supervisions"][0]["speaker"][-1] for cut in cuts("out/a/cuts.jsonl")] == [*"121"]
    for cut in cuts():
        said, first = cut["supervisions"][0], round(cut["custom"]["origin_start"] * RATE)
        assert said["start"] == pytest.approx(0.2)
        (audio,), (track,) = (
            read(cut["recording"]["sources"][0]["source"]),
            read(f"out/a/{said['speaker']}.wav"),
        )
        np.testing.assert_array_equal(audio, track[first : first + len(audio)])


def test_no_folder_takes_the_name_of_a_file_of_ours():
    names = ["report.jsonl.wav", "REPORT.jsonl/b.wav", "c.wav", "c/source_1.wav.wav"]
    for index, name in enumerate(names):
        save(Path("in", name), clip(index))
    separate("in")
    folders = {line["inputs"][0]: Path("out", line["outputs"][0]).parent for line in report()}
    for index, name in enumerate(names):
        total = sources(folders[str(Path("in", name).absolute())]).sum(0)
        np.testing.assert_allclose(total, clip(index)[0], atol=2e-4)
    assert "4 already done" in separate("in").stdout


def test_absurd_headers_are_refused_and_the_run_goes_on():
    content = bytearray(save("in/good.wav").read_bytes())
    for name, rate in (("fast", 2 * 10**9), ("slow", 1)):
        struct.pack_into("<I", content, 24, rate)
        Path(f"in/{name}.wav").write_bytes(content)
    save("in/wide.wav", np.zeros((1000, 2000)))
    lines = separate("in", exit_code=1).stderr
    assert all(x in lines for x in ("2000000000 Hz is outside", "of 1 Hz is", "1000 channels"))
    assert result_folders() == ["good"]
    with pytest.raises(ValueError, match="outside the limits"):
        Pipeline()(clip(), 2e9)
    with pytest.raises(ValueError, match="1000 channels"):
        Pipeline()(np.zeros((1000, 2000)), RATE)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--hop-length 1", "the least is 128"),
        ("--n-fft 4096 --hop-length 1", "the least is 128"),
        ("--n-fft 100000000", "over the limit"),
        ("--method auxiva --n-iter 1000000000", "over the limit"),
        ("--rate 2000000000", "over the limit"),
        ("--format flac --bits 32", "16 or 24 for flac"),
        ("--offsets 0.1", "give one for each of its 2 channels"),
        ("--offsets 0,nan", "must be seconds"),
    ],
)
def test_absurd_options_are_refused(flags, cause):
    run = torchiva("separate", save("a.wav"), "-o", "out", *flags.split())
    assert run.exit_code > 0
    assert cause in run.stderr


def test_a_fault_of_ours_in_one_recording_ends_no_run(monkeypatch):
    def prepare(pipeline, every, layout, *rest, prepare=execute.prepare):
        return {4000: prepare}[layout.n_samples](pipeline, every, layout, *rest)

    monkeypatch.setattr(execute, "prepare", prepare)
    save("in/a.wav", clip(n_samples=4100))
    save("in/b.wav")
    assert "a.wav: failed unexpectedly (KeyError" in separate("in", exit_code=1).stderr
    assert result_folders() == ["b"]
