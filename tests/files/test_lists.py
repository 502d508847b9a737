"""An entry of a corpus's list is its id, its span and its channels."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from command_line import (  # noqa: F401
    RATE,
    assert_adds_up,
    clip,
    in_empty_folder,
    report,
    result_folders,
    save,
    separate,
)
from corpus_lists import cuts, kaldi, run, said
from media import broadcast_wave, time_reference

ONE, TWO = "u1 one 0 0.5 al hello", "u2 two 0.2 0.9 bo there"
BOTH = {"u1": ("al", "hello"), "u2": ("bo", "there")}


@pytest.mark.parametrize("names", [("one", "two"), ("rec:1", "rec_1")])
@pytest.mark.parametrize("how", ["one list", "one run", "two runs"])
def test_two_ids_for_one_file(how, names):
    rows = ONE.replace("one", names[0]), TWO.replace("two", names[1])
    lists = [kaldi(*rows)] if how == "one list" else [kaldi(x, folder=x[:2]) for x in rows]
    for _ in range(2):
        outputs = [run(x) for x in lists] if how == "two runs" else [run(*lists)]
        assert sorted(line["id"] for line in report()) == [*names]
        assert said() == BOTH
    assert all("already done" in output.stdout for output in outputs)


def test_two_lists_of_one_recording():
    lists = kaldi(ONE, folder="a"), kaldi(TWO.replace("two", "one"), folder="b")
    run(*lists)
    assert said() == BOTH


def test_a_second_lists_ids_do_not_replace_the_firsts():
    run(kaldi(ONE))
    assert "other ids or texts" in run(kaldi(ONE.replace("u1", "u9")), exit_code=1).stderr
    assert [*said()] == ["u1"]


def test_an_error_that_0_4_reported_without_an_id_gives_way():
    Path("out").mkdir()
    line = {"version": 1, "inputs": [str(Path.cwd() / "audio.wav")], "status": "error"}
    Path("out/report.jsonl").write_text(json.dumps(line) + "\n")
    run(kaldi(ONE))
    assert [line["status"] for line in report()] == ["ok"]


def test_given_turns_go_by_the_id_as_it_is_spelled():
    ids = ["rec:1", "rec_1", "day1/rec", "rec?1"]
    lines = (f"SPEAKER {x} 1 0 0.5 <NA> <NA> s{k} <NA> <NA>\n" for k, x in enumerate(ids[:3]))
    Path("t.rttm").write_text("".join(lines))
    assert "none for rec?1" in run(kaldi(ids=ids), "--turns", "t.rttm", exit_code=1).stderr
    rttms = {x["id"]: Path("out", x["turns"]).read_text() for x in report() if "turns" in x}
    assert {name: text.split()[1::6] for name, text in rttms.items()} == {
        name: [name, f"s{k}"] for k, name in enumerate(ids[:3])
    }


def test_ids_that_differ_in_case():
    scp = kaldi(ONE, TWO.replace("two", "TWO"), ids=["one", "two"])
    Path("data/text").write_text("U1 hello\nu2 there\n")
    run(scp)
    assert said() == BOTH
    typo = kaldi(ONE, TWO.replace("two", "One"), ids=["one"])
    assert "has both one and One" in run(typo, exit_code=1).stderr
    run(kaldi(ONE, TWO.replace("two", "One")), "-o", "both")
    assert said("both/torchiva_cuts.jsonl") == BOTH


def test_no_segment_is_dropped_in_silence():
    rows = ONE, "u3 one 0 0.5 al again", "u4 one 0.7 0.7 al nothing", TWO
    output = run(kaldi(*rows, ids=["one"]))
    assert said() == {"u1": ("al", "hello"), "u3": ("al", "again")}
    assert "passed over 1 of the turns in data/segments" in output.stdout
    assert "1 of its turns hold no samples" in output.stderr


def test_a_corrected_text_and_a_moved_folder_reach_the_cuts_without_a_new_separation():
    run(kaldi(ONE, TWO))
    run(kaldi(ONE.replace("hello", "Grüß Gott"), folder="part"))
    assert said() == BOTH | {"u1": ("al", "Grüß Gott")}
    Path("out").rename("moved")
    assert "already done" in run("part/wav.scp", "-o", "moved", "--overwrite").stdout
    for path in ("moved/torchiva_cuts.jsonl", "moved/two/cuts.jsonl"):
        assert all(Path(x["recording"]["sources"][0]["source"]).exists() for x in cuts(path))
    assert "2 already done" in run("data/wav.scp", "-o", "moved", "--overwrite").stdout
    assert said("moved/torchiva_cuts.jsonl") == BOTH


def test_an_edit_to_a_recordings_cuts_stands_until_the_text_changes_too():
    run(kaldi(ONE))
    path = Path("out/one/cuts.jsonl")
    path.write_text(path.read_text().replace("hello", "hullo"))
    run("data/wav.scp")
    assert "--overwrite" in run(kaldi(ONE + " you"), exit_code=1).stderr
    assert said() == {"u1": ("al", "hullo")}
    run("data/wav.scp", "--overwrite")
    assert said() == {"u1": ("al", "hello you")}


@pytest.mark.parametrize("name", ["wav.scp", "segments", "utt2spk", "text"])
def test_a_table_in_another_encoding(name):
    scp, path = kaldi("ü1 räum 0 0.5 Jörg süß", "ü2 räum 0.5 1 Jürg weiß"), Path("data", name)
    text = path.read_text("utf-8")
    path.write_text(text, "cp1252")
    assert f"line 1 of data/{name} is not UTF-8" in run(scp, exit_code=1).stderr
    path.write_text(text.replace("\n", "\r\n\r\n"), "utf-16")
    run(scp)
    assert said() == {"ü1": ("Jörg", "süß"), "ü2": ("Jürg", "weiß")}


def test_a_manifest_asks_for_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "lhotse.serialization", None)
    Path("cuts.jsonl").write_text("{}")
    assert "pip install lhotse" in separate("cuts.jsonl", exit_code=1).stderr


@pytest.fixture
def lhotse():
    return pytest.importorskip("lhotse")


@pytest.fixture
def whole(lhotse):
    """A cut of all of a recording with four channels."""
    x = np.vstack([clip(0, 2 * RATE), clip(40, 2 * RATE)])
    broadcast_wave("rec.wav", x, RATE, 1000)
    return lhotse.Recording.from_file("rec.wav").to_cut(), x


def saved(lhotse, name="cuts.jsonl", **by_id):
    lhotse.CutSet.from_cuts(cut.with_id(key) for key, cut in by_id.items()).to_file(name)
    return name


def test_lhotses_cuts_have_their_own_spans_and_channels(lhotse, whole):
    cut, x = whole
    front, back = cut.with_channels([0, 1]), cut.with_channels([2, 3])
    parts = {"a": front.truncate(duration=0.3), "b": front.truncate(offset=1, duration=0.5)}
    separate(saved(lhotse, **parts, c=back.truncate(offset=1, duration=0.5)))
    assert sorted(line["id"] for line in report()) == ["a", "b", "c"]
    assert_adds_up("out/a", x[0, :4800])
    assert_adds_up("out/b", x[0, 16000:24000])
    assert_adds_up("out/c", x[2, 16000:24000])
    assert time_reference("out/b/source_1.wav") == 17000
    assert "3 already done" in separate("cuts.jsonl").stdout
    assert "another `span`" in separate(saved(lhotse, a=parts["b"]), exit_code=1).stderr


def test_lhotses_cuts_take_their_part_of_the_turns(lhotse, whole):
    cut, x = whole
    lines = ("rec 1 0.2 1 <NA> <NA> al", "rec 1 1.6 0.4 <NA> <NA> bo", "c 1 0 0.3 <NA> <NA> cy")
    Path("t.rttm").write_text("".join(f"SPEAKER {line}\n" for line in lines))
    part = cut.truncate(offset=1, duration=0.5)
    run(saved(lhotse, b=part, c=part), "--turns", "t.rttm", "--rest")
    assert Path("out/b/turns.rttm").read_text().startswith("SPEAKER b 1 0.000 0.200 <NA> <NA> al ")
    assert Path("out/c/turns.rttm").read_text().startswith("SPEAKER c 1 0.000 0.300 <NA> <NA> cy ")
    tracks = {path.stem: soundfile.read(path)[0] for path in Path("out/b").glob("*.wav")}
    assert set(tracks) == {"al", "rest"}
    np.testing.assert_allclose(sum(tracks.values()), x[0, 16000:24000], atol=1e-4)


def test_lhotses_supervision_on_two_arrays_gives_two_cuts(lhotse, whole):
    one = lhotse.SupervisionSegment("u", "rec", 0, 1, [0, 1, 2, 3], "hello", speaker="al")
    arrays = {name: whole[0].with_channels(x) for name, x in (("a", [0, 1]), ("b", [2, 3]))}
    for cut in arrays.values():
        cut.supervisions = [one]
    run(saved(lhotse, **arrays))
    assert said() == {"u-a": ("al", "hello"), "u-b": ("al", "hello")}
    lhotse.validate(lhotse.load_manifest("out/torchiva_cuts.jsonl"), read_data=True)


def test_lhotses_whole_cut_is_done_in_the_folder_that_0_4_named(lhotse, whole):
    separate("rec.wav")
    path = Path("out/rec/.torchiva.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 4}))
    assert "already done" in separate(saved(lhotse, **{"rec-0": whole[0]})).stdout
    assert [line["id"] for line in report()] == ["rec-0"]


def test_lhotses_cuts_of_mono_files_go_together_by_their_spans(lhotse):
    x, parts = clip(n_samples=RATE), {}
    for mic in (0, 1):
        cut = lhotse.Recording.from_file(save(f"S1.CH{mic}.wav", x[mic])).to_cut()
        parts |= {f"{k}{mic}": cut.truncate(offset=k / 2, duration=0.5) for k in (0, 1)}
    separate(saved(lhotse, **parts), "--mono-files")
    assert_adds_up("out/00", x[0, :8000])
    assert_adds_up("out/10", x[0, 8000:])


def test_what_lhotse_lists_and_cannot_be_separated_is_named(lhotse, whole):
    cut, parts = whole[0], {}
    for kind, source in (("command", "touch ran"), ("url", "file:///missing.wav")):
        audio = lhotse.AudioSource(kind, [0, 1], source)
        parts[kind] = lhotse.Recording(kind, [audio], RATE, RATE, 1).to_cut()
    parts |= {"mono": cut.with_channels(1), "mix": cut.pad(3), "fast": cut.perturb_speed(1.1)}
    parts |= {"late": lhotse.utils.fastcopy(cut, start=1.5), "good": cut.truncate(duration=0.3)}
    separate(saved(lhotse, "cuts.jsonl.gz", **parts), exit_code=1)
    causes = "never run", "type url", "one channel", "a mix", "Speed", "ends at 2.00 s", ""
    errors = {line["id"]: line.get("error", "") for line in report()}
    assert all(cause in errors[name] for name, cause in zip(parts, causes, strict=True))
    assert (result_folders(), Path("ran").exists()) == (["good"], False)


def test_lhotses_manifest_however_it_was_saved_and_wherever_it_lies(lhotse, whole):
    Path("data/rec").mkdir(parents=True)
    path = Path(saved(lhotse, "data/rec/cuts.jsonl", rec=whole[0].truncate(duration=0.3)))
    text = path.read_text()
    assert "replace the input" in run(path, "-o", "data", "--overwrite", exit_code=1).stderr
    assert path.read_text() == text
    separate("--list", "-", input=text)
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_text(f"\r\n{text}\r\n", encoding)
        assert "already done" in separate(path).stdout
    path.write_text(text + text[:50])
    assert "item 2 of data/rec/cuts.jsonl" in separate(path, exit_code=1).stderr
