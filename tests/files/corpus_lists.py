"""Small corpora, for the tests of lists and of who owns which file."""

import json
from pathlib import Path

from command_line import clip, save, separate


def kaldi(*rows, folder="data", ids=None):
    """A row is an utterance, its recording, start, end, speaker and text. All share one file."""
    if not Path("audio.wav").exists():
        save("audio.wav", clip(n_samples=16000))
    rows = [row.split(None, 5) for row in rows]
    tables = {
        "wav.scp": [(name, "audio.wav") for name in ids or dict.fromkeys(row[1] for row in rows)],
        "segments": [row[:4] for row in rows],
        "utt2spk": [(row[0], row[4]) for row in rows],
        "text": [(row[0], row[5]) for row in rows],
    }
    Path(folder).mkdir(exist_ok=True)
    for name, lines in tables.items():
        Path(folder, name).write_text("".join(" ".join(x) + "\n" for x in lines), "utf-8")
    return f"{folder}/wav.scp"


def run(*arguments, blind=False, **options):
    return separate("--split-turns", "--noise", "keep", *arguments, blind=False, **options)


def cuts(path="out/torchiva_cuts.jsonl"):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def said(path="out/torchiva_cuts.jsonl"):
    """Each cut's speaker and text."""
    own = {cut["id"]: cut["supervisions"][0] for cut in cuts(path)}
    return {name: (one["speaker"], one.get("text")) for name, one in own.items()}
