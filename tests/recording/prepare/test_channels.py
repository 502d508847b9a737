"""Faulty channels, and advice that is right when followed."""

import numpy as np
import pytest
import torch
from command_line import in_empty_folder, save, sources, torchiva  # noqa: F401
from rooms import RATE, overlapped, sdr, table
from scipy.ndimage import uniform_filter1d

from torchiva import check_channels
from torchiva.frontend.channels import channel_covariance, live_and_copied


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


def device_mix(raw, kind):
    mix = np.roll(raw.mean(0), 160)
    envelope = np.sqrt(uniform_filter1d(mix**2, 1600).clip(1e-12))
    level = mix.std()
    gains = {
        "plain": 1,
        "gain control": level / (envelope + 0.2 * level),
        "gate": envelope / (envelope + level),
    }
    return mix * gains[kind]


@pytest.mark.parametrize("kind", ["plain", "gain control", "gate"])
@pytest.mark.parametrize("place", [0, 4])
def test_a_devices_own_mix_is_found(kind, place):
    raw = overlapped(4).mixture
    found = check_channels(np.insert(raw, place, device_mix(raw, kind), axis=0), RATE)
    assert found.channels == [row for row in range(5) if row != place]
    assert f"channel {place} is a processed mix" in found.warnings[0]


def test_python_gets_the_commands_checks():
    x = overlapped(4).mixture
    assert check_channels(torch.from_numpy(x), RATE) == ([], [0, 1, 2, 3], 0)
    assert check_channels(table(3).mixture, RATE)[1:] == ([0, 1, 2], "own")
    assert "too short for 4 microphones" in check_channels(x[:, :32000], RATE).warnings[0]
    assert "silent" in check_channels(0 * x, RATE).warnings[0]
    with pytest.raises(ValueError, match="Transpose"):
        check_channels(x.T, RATE)


@pytest.mark.parametrize(
    "flags", ["--blind", "--ref-mic 0", "--blind --channels 5,0,1,2,3,4", "--n-src 2 --ref-mic 0"]
)
def test_the_advice_works_when_it_is_followed(flags):
    scene = overlapped(4)
    raw = scene.mixture
    save("a.wav", np.vstack([device_mix(raw, "gate"), raw, 0 * raw[0]]), subtype="FLOAT")
    command = ["separate", "a.wav", "-o", "out", *flags.split()]
    (warning,) = torchiva(*command).stderr.splitlines()
    assert "--channels 1-4" in warning
    again = torchiva(*command, *warning.partition("; use ")[2].split())
    assert (again.exit_code, again.stderr) == (0, "")
    assert sdr(scene.images, sources("out/a")).min() > 6
