"""Dead and copied channels, at thresholds in decibels."""

import numpy as np
import pytest
import torch

from torchiva.analysis.channels import ChannelCheck, channel_covariance, live_and_copied


def faults(*channels, dead_db=40, copy_db=50):
    covariance = channel_covariance(torch.stack(channels)[None].double(), None)[0]
    live, copied = live_and_copied(covariance, dead_db=dead_db, copy_db=copy_db)
    return live.tolist(), copied.nonzero().tolist()


@pytest.mark.parametrize("dead_db", [40, 80])
@pytest.mark.parametrize("margin_db", [-1, 1])
def test_a_channel_is_dead_below_the_threshold(dead_db, margin_db):
    a, b = torch.randn(2, 20000)
    quiet = b * 10 ** ((margin_db - dead_db) / 20)
    assert faults(a, quiet, dead_db=dead_db) == ([True, margin_db > 0], [])


@pytest.mark.parametrize("copy_db", [30, 50])
@pytest.mark.parametrize(("margin_db", "copies"), [(-1, [[2, 0]]), (1, [])])
def test_a_channel_is_a_copy_below_the_threshold_at_any_gain(copy_db, margin_db, copies):
    a, b, noise = torch.randn(3, 20000)
    copy = -0.3 * (a + noise * 10 ** ((margin_db - copy_db) / 20))
    assert faults(a, b, copy, copy_db=copy_db) == ([True] * 3, copies)


def test_a_shared_offset_makes_no_copy():
    assert faults(*(torch.randn(2, 20000) + 1000)) == ([True, True], [])


def test_a_check_in_blocks_names_channels_and_times_as_the_recording_has_them():
    audio = np.random.default_rng(0).standard_normal((2, 1000))[[0, 1, 0]]
    check = ChannelCheck(1000, channels=(1, 4, 6), ref_mic=0, dead_db=40, copy_db=50)
    for block in np.split(audio, 4, axis=1):
        check.add(block)
    assert check.warnings() == [
        "channels 1 and 6 carry the same signal (dual mono); use --channels 1,4"
    ]
    audio[1, 250] = np.inf
    with pytest.raises(ValueError, match=r"infinity in channel 4 at 1\.250 s"):
        check.add(audio)
