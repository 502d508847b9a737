"""A compressed file is decoded once, and what was kept of it is never stale or partial."""

import os
from contextlib import closing
from pathlib import Path
from tempfile import SpooledTemporaryFile

import numpy as np
import pytest
import soundfile
from command_line import clip, in_empty_folder, save, separate, sources  # noqa: F401

from torchiva import Pipeline
from torchiva.io import cache
from torchiva.io.reading import open_channels, read_layout
from torchiva.io.scratch import Scratch


@pytest.fixture
def decodings(monkeypatch):
    """The files that were read from their start."""
    calls, read = [], soundfile.SoundFile.read

    def counted(sound, *arguments, **options):
        if sound.format == "OGG" and sound.tell() == 0:
            calls.append(sound)
        return read(sound, *arguments, **options)

    monkeypatch.setattr(soundfile.SoundFile, "read", counted)
    return calls


def read(kept, between=lambda: None):
    layout = read_layout((Path("a.ogg"),), None, None, None, kept)
    between()
    with Scratch() as scratch:
        return np.vstack([x.read(100, 19000) for x in open_channels(layout, scratch, kept)])


def as_libsndfile_reads():
    return soundfile.read("a.ogg", dtype="float32")[0].T[:, 100:19000]


def test_the_command_and_the_pipeline_decode_each_file_once(decodings):
    save("in/a.ogg", clip(0, 20000)), save("in/b.ogg", clip(1, 21000))
    separate("in")
    assert len(decodings) == 2
    Pipeline(check=None, channel_check=None)("in/a.ogg")
    assert len(decodings) == 3
    for name in "ab":
        heard = soundfile.read(f"in/{name}.ogg")[0][:, 0]
        np.testing.assert_allclose(sources(f"out/{name}").sum(0), heard, atol=1e-3)


@pytest.mark.parametrize("in_memory_mib", [0, 0.05, float("inf")])
def test_it_gives_the_files_samples_from_disk_or_memory(in_memory_mib, decodings):
    save("a.ogg", clip(0, 20000))
    with closing(cache.DecodedCache(".", in_memory_mib)) as kept:
        found = read(kept)
    assert len(decodings) == 1
    np.testing.assert_array_equal(found, as_libsndfile_reads())
    assert os.listdir() == ["a.ogg"]


def test_a_file_that_has_changed_is_decoded_again():
    save("a.ogg", clip(0, 20000))
    with closing(cache.DecodedCache(".")) as kept:
        found = read(kept, lambda: save("a.ogg", clip(1, 20000)))
    np.testing.assert_array_equal(found, as_libsndfile_reads())


@pytest.mark.parametrize("lack", ["budget", "disk"])
def test_without_room_it_is_decoded_again(lack, decodings, monkeypatch):
    save("a.ogg", clip(0, 20000))
    with closing(cache.DecodedCache(".")) as kept:
        if lack == "budget":
            monkeypatch.setattr(cache, "FULL_BYTES", 0)
        else:
            monkeypatch.setattr(SpooledTemporaryFile, "write", lambda _, data: len(data) // 2)
        found = read(kept)
    assert len(decodings) == 2
    np.testing.assert_array_equal(found, as_libsndfile_reads())
