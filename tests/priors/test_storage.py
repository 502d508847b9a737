"""Saving and loading priors."""

import json
import os

import pytest
import safetensors
import safetensors.torch
import torch
from helpers import spectra
from hypothesis import given
from hypothesis import strategies as st

from torchiva import priors
from torchiva.priors.storage import write_tensors

CONFIG = {"n_bands": 8, "width": 4, "channels": 2, "frame_seconds": 0.1}


@pytest.fixture
def prior():
    prior = priors.Neural(**CONFIG)
    for parameter in prior.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    return prior


@pytest.fixture
def path(prior, tmp_path):
    priors.save(prior, tmp_path / "prior.safetensors")
    return tmp_path / "prior.safetensors"


def test_a_loaded_prior_gives_the_same_weights(prior, path):
    loaded, estimates = priors.load(str(path)), spectra()
    path.write_bytes(b"")  # Nothing may still lean on the file.
    assert torch.equal(loaded(estimates), prior(estimates))
    assert loaded.frame_seconds == 0.1


def test_any_safetensors_reader_finds_the_version_and_configuration(path):
    with safetensors.safe_open(path, framework="numpy") as file:
        header = json.loads(file.metadata()["torchiva"])
    assert (header["version"], header["config"]) == (2, CONFIG | {"joint": False})


@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_a_flipped_bit_or_a_cut_is_noticed(prior, path, place, cut):
    content = bytearray(path.read_bytes())
    index = int(place * len(content))
    content[index] ^= 1
    damaged = path.with_name("damaged")
    damaged.write_bytes(content[:index] if cut else content)
    with pytest.raises(ValueError, match="damaged"):
        priors.load(damaged)


def test_foreign_files_are_named_as_such(prior, path):
    torch.save(prior.state_dict(), path)
    with pytest.raises(ValueError, match="no safetensors file"):
        priors.load(path)
    safetensors.torch.save_file(prior.state_dict(), path)
    with pytest.raises(ValueError, match="not a torchiva prior"):
        priors.load(path)


@pytest.mark.parametrize(
    ("kind", "version", "config", "message"),
    [
        ("prior", 3, CONFIG, "version 3.*Upgrade"),
        ("training checkpoint", 1, CONFIG, "checkpoint, not a prior"),
        ("prior", 1, CONFIG | {"width": 10**6}, "do not fit"),
        ("prior", 1, CONFIG | {"depth": 3}, "do not fit"),
        ("prior", 2, CONFIG | {"joint": True}, "do not fit"),
        ("prior", 1, None, "do not fit"),
    ],
)
def test_other_versions_and_configurations_are_refused(prior, path, kind, version, config, message):
    write_tensors(path, kind, version, prior.state_dict(), config)
    with pytest.raises(ValueError, match=message):
        priors.load(path)


def test_missing_paths_are_named(prior, tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere"):
        priors.load(tmp_path / "nowhere")
    with pytest.raises(FileNotFoundError, match=r"nowhere.mine"):
        priors.save(prior, tmp_path / "nowhere" / "mine")


def test_a_failed_save_leaves_the_old_file(prior, path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    with pytest.raises(TypeError, match="not Gauss"):
        priors.save(priors.Gauss(), path)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        priors.save(priors.Neural(**CONFIG), path)
    next(prior.parameters()).data.fill_(torch.nan)
    with pytest.raises(ValueError, match="NaN"):
        priors.save(prior, path)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before
