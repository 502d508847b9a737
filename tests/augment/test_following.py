"""What a remix delivers, references that follow it, and draws that are replayed."""

import numpy as np
import pytest
import torch
from helpers import error
from rooms import RATE, images, talk

from benchmarks import steering
from torchiva.augment import Remix, Separate


@pytest.mark.parametrize("index", [0, 7, 14])
def test_with_its_echo_a_talker_gets_the_gain_that_was_drawn(scene, index):
    remix = Remix(RATE, p=1, reverb="keep")
    drawn, delivered = steering.balance(remix, scene("paper2", index))
    assert delivered > 0.8 * drawn > 0
    remix.gain_db, remix.p_drop = (0, 0), 1
    assert steering.fall(remix, scene("paper2", index))[0] > 18


def test_by_default_the_talkers_get_most_of_the_drawn_change(scene):
    remix = Remix(RATE, p=1)
    changes = [steering.balance(remix, scene("paper2", index)) for index in range(0, 30, 5)]
    drawn, delivered = np.sum(changes, 0)
    assert delivered > 0.89 * drawn  # On these scenes, frames of 128 ms give 0.87.


@pytest.mark.parametrize("reverb", ["ignore", "keep"])
@pytest.mark.parametrize("p_swap", [0, 1])
def test_targets_follow_and_still_add_up(reverb, p_swap):
    parts = torch.stack([images(), images().roll(9000, -1).flip(0)])
    parts[1, ..., 4 * RATE :] = 0
    before, lengths = parts.clone(), [5 * RATE, 4 * RATE]
    remix = Remix(RATE, p=1, gain_db=(-10, 10), p_swap=p_swap, reverb=reverb)
    output, targets, draws = remix(parts.sum(1), lengths, targets=parts, return_draws=True)
    assert torch.equal(parts, before)
    assert error(targets.sum(1), output) < 1e-3
    _, mono = remix(parts.sum(1).numpy(), lengths, targets=parts[:, :, 0].numpy(), draws=draws)
    assert error(torch.from_numpy(mono), targets[:, :, 0]) < 0.25
    if reverb == "keep" and not p_swap:
        got = 20 * (targets.norm(dim=(2, 3)) / parts.norm(dim=(2, 3))).log10()
        np.testing.assert_allclose(got.sort().values, draws.gain_db.sort().values, atol=1.5)
    assert torch.equal(remix.eval()(parts.sum(1), targets=parts)[1], parts)


@pytest.mark.parametrize(
    "module",
    [Remix(RATE, p=0.7, p_drop=0.5, p_swap=0.7), Separate(RATE, p=0.7, source="random")],
    ids=["Remix", "Separate"],
)
def test_draws_are_replayed(module):
    clips = torch.stack([images().sum(0).roll(7000 * k, -1)[:, : 2 * RATE] for k in range(6)])
    clips = clips.view(2, 3, 2, -1)
    output, draws = module.train()(clips, return_draws=True)
    state = torch.get_rng_state()
    assert torch.equal(module.eval()(clips, draws=draws), output)
    assert torch.equal(torch.get_rng_state(), state)
    with pytest.raises(ValueError, match="shapes"):
        module(clips[0], draws=draws)
    with pytest.raises(ValueError, match="cannot be separated"):
        module(0 * clips, draws=draws)


@pytest.mark.parametrize(
    ("n_mics", "options"), [(2, {}), (3, {}), (2, {"n_src": 1}), (2, {"reverb": "keep"})]
)
def test_a_drop_leaves_a_lone_talker_and_says_so(n_mics, options):
    clips = torch.from_numpy(talk([(0, 0, 3)], 3, n_mics).mixture).expand(3, -1, -1)
    remix = Remix(RATE, p=1, gain_db=(6, 6), p_drop=1, **options)
    output, draws = remix(clips, return_draws=True)
    assert error(output, 2 * clips) < 0.2
    assert (draws.dropped == -1).all()
    assert (draws.gain_db == 6).all()


def test_each_item_is_judged_by_its_own_talkers_and_length():
    clips = torch.stack([images().sum(0), images().sum(0)])
    clips[1, :, : 3 * RATE] = images()[0, :, : 3 * RATE]
    _, draws = Remix(RATE, p=1, p_drop=1)(clips, [5 * RATE, 3 * RATE], return_draws=True)
    assert (draws.dropped >= 0).tolist() == [True, False]


def test_a_random_source_is_a_talker():
    separate = Separate(RATE, source="random")
    one = torch.from_numpy(talk([(0, 0, 4)], 4).mixture).expand(8, -1, -1)
    output, draws = separate(one, return_draws=True)
    assert error(output, one[:, :1]) < 0.3
    assert draws.source.tolist() == [0] * 8
    assert set(
        separate(images().sum(0).expand(8, -1, -1), return_draws=True)[1].source.tolist()
    ) == {0, 1}


def test_separate_keeps_the_echo_if_asked_to():
    x, module = images().sum(0), Separate(RATE, reverb="keep")
    assert error(module(x), module.separator(x)) < 1e-3
