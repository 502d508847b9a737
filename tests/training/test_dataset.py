"""``torchiva.data``, as a user's training loop meets it."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import soundfile
import torch
from helpers import error
from torch.utils.data import DataLoader

from torchiva.data import SimulatedMixtures, collate
from torchiva.training.simulation import scenes

PAGE = Path(__file__).parents[2] / "docs" / "training.md"


@pytest.fixture
def speech(corpus):
    return corpus.speech[0].path.parent


def test_a_mixture_is_its_images_at_every_microphone_plus_the_stated_noise(speech, corpus):
    options = {"n_src": 3, "n_mics": 4, "seconds": 1.024, "snr_db": 30, "faults": False, "size": 3}
    items = list(SimulatedMixtures(speech, noises=corpus.noise[0].path.parent, **options))
    assert len(items) == 3
    for mixture, images in items:
        assert images.shape == (3, *mixture.shape) == (3, 4, 16384)
        first, *others = map(error, mixture, images.sum(0))
        assert 20 * np.log10(first) == pytest.approx(-30, abs=0.05)
        assert max(others) < 0.1


def test_an_item_depends_on_the_seed_the_epoch_and_its_index_alone(speech):
    def item(seed=0, epoch=0, index=0):
        dataset = SimulatedMixtures(speech, seconds=0.5, seed=seed)
        dataset.set_epoch(epoch)
        return dataset[index][0]

    state, first = torch.get_rng_state(), item()
    assert torch.equal(torch.get_rng_state(), state)
    torch.manual_seed(1)
    assert torch.equal(item(), first)
    others = [item(seed=1), item(epoch=1), item(index=1)]
    assert len({float(mixture[0, 99]) for mixture in [first, *others]}) == 4


def test_persistent_workers_give_each_epochs_items_with_their_lengths(speech):
    dataset = SimulatedMixtures(speech, seconds=(0.5, 1), size=2)
    loader = DataLoader(dataset, 2, collate_fn=collate, num_workers=1, persistent_workers=True)
    for epoch in range(2):
        dataset.set_epoch(epoch)
        (batch,) = loader
        assert batch[2].min() < batch[2].max() == batch[0].shape[-1]
        for mixture, images, length, item in zip(*batch, dataset, strict=True):
            torch.testing.assert_close((mixture[:, :length], images[..., :length]), item)
            assert not mixture[:, length:].any()
            assert not images[..., length:].any()


@pytest.mark.parametrize("rate", [8000, 44100])
def test_another_rate_gives_the_same_scene(speech, rate):
    usual, other = (
        SimulatedMixtures(speech, seconds=1.28, sample_rate=x)[0][1] for x in (16000, rate)
    )
    assert error(other, torch.from_numpy(scipy.signal.resample_poly(usual, rate, 16000, -1))) < 0.1


def test_still_talkers_are_heard_through_every_channel_of_a_response(speech, tmp_path, monkeypatch):
    gains = np.array([0.8, 0.4, 0.2])
    for index in range(2):
        soundfile.write(tmp_path / f"{index}.wav", np.eye(400, 1, -20) * gains, 16000)
    choose = scenes.choose
    monkeypatch.setattr(
        scenes,
        "choose",
        lambda odds, rng: "measured" if odds.get("measured") else choose(odds, rng),
    )
    options = {"n_src": 1, "n_mics": 3, "seconds": 0.512, "motion": False, "faults": False}
    for _, images in SimulatedMixtures(speech, responses=tmp_path, size=3, **options):
        levels = images[0].norm(dim=-1)
        np.testing.assert_allclose(levels / levels[0], gains / gains[0], rtol=1e-3)


@pytest.mark.parametrize(
    "option",
    [
        {"noises": "nowhere"},
        {"n_src": 9},
        {"n_mics": 1},
        {"seconds": (4, 2)},
        {"seconds": 64000},
        {"snr_db": "loud"},
        {"sample_rate": 16},
        {"sample_rate": 22051},
    ],
)
def test_a_bad_option_is_named(speech, option):
    with pytest.raises(ValueError, match=re.escape(str(*option.values()))):
        SimulatedMixtures(speech, **option)


def test_a_folder_without_usable_files_is_refused_at_once(tmp_path):
    (tmp_path / "talk.m4a").write_bytes(b"not for soundfile")
    with pytest.warns(match=r"talk\.m4a"), pytest.raises(ValueError, match="holds 0 usable"):
        SimulatedMixtures(tmp_path)


def test_a_torchaudio_for_another_torch_is_explained(speech, tmp_path, monkeypatch):
    (tmp_path / "torchaudio.py").write_text("raise OSError('undefined symbol')")
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("torchaudio", "torchaudio.functional"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    with pytest.raises(ImportError, match=r"beside torch .*undefined symbol.*pip install"):
        SimulatedMixtures(speech)


def test_the_manuals_loop_trains(speech, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("my-speech").symlink_to(speech)
    (code,) = re.findall(r"(?s)```python\n(.*?)```", PAGE.read_text("utf-8"))
    exec(code.replace("size=1000", "size=2").replace("range(10)", "range(1)"), found := {})
    assert found["loss"].isfinite()
    assert all(weight.grad.isfinite().all() for weight in found["layer"].parameters())
