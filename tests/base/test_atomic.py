"""A file is replaced whole or not at all."""

import errno
import os

import pytest

from torchiva.base.atomic import write_atomically


def test_a_file_is_replaced_and_no_draft_stays(tmp_path):
    path = tmp_path / "file"
    for content in (b"old", b"new"):
        write_atomically(path, content)
        assert path.read_bytes() == content
    assert list(tmp_path.iterdir()) == [path]


def test_a_failed_write_names_the_file_and_leaves_it_as_it_was(tmp_path, monkeypatch):
    path, drafts = tmp_path / "file", tmp_path / "drafts"
    path.write_bytes(b"old")
    drafts.mkdir()

    def full_disk(descriptor):
        assert len(list(drafts.iterdir())) == 1
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space") as failure:
        write_atomically(path, b"new", drafts)
    assert failure.value.filename == str(path)
    assert path.read_bytes() == b"old"
    assert not list(drafts.iterdir())
