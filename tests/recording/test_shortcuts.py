"""Work that a conversation is spared, and the cases in which it must not be."""

import numpy as np
import pytest
import torch
from rooms import RATE, in_turns, overlapped, sdr, talk

from benchmarks.common.conversations import Conversation
from torchiva import Pipeline, separate_talkers
from torchiva.io.signal import Signal
from torchiva.recording.configuration import Configuration
from torchiva.recording.route import parallelism_for
from torchiva.recording.threads import map_on_threads
from torchiva.steps import Diarizer

SCRIPT, SECONDS = in_turns([0, 1, 0, 1, 0, 1], each=3.5)


def with_a_change_of_seats():
    """The first talker takes each turn from another place."""
    seats = {0: 25, 2: 270, 4: 90}
    parts = [
        talk([turn, (1, 0, 0.01)], SECONDS, seats=(seats.get(n, 0), 150), snr_db=50)
        for n, turn in enumerate(SCRIPT)
    ]
    return Conversation(sum(x.mixture for x in parts), sum(x.images for x in parts), SCRIPT)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("make", "n_calls"),
    [
        (lambda: talk(SCRIPT, SECONDS), 0),
        (lambda: talk(in_turns([0, 1, 0], each=3.5)[0], SECONDS / 2 + 1), 0),
        (with_a_change_of_seats, 1),
        (overlapped, 1),
    ],
)
def test_given_turns_spare_the_diariser_only_if_all_surely_sit_still(make, n_calls, monkeypatch):
    def counted(*arguments, call=Diarizer.__call__):
        calls.append(arguments)
        return call(*arguments)

    scene, calls = make(), []
    monkeypatch.setattr(Diarizer, "__call__", counted)
    tracks, _ = separate_talkers(scene.mixture, RATE, turns=scene.turns)
    assert len(calls) == n_calls
    assert sdr(scene.images, tracks).min() > sdr(scene.images, scene.mixture).max() + 5


def test_two_iterations_under_turns_do_as_well_as_the_blind_recipe(monkeypatch):
    scene, pipeline = talk(SCRIPT, SECONDS), Pipeline(follower=None)
    quick = pipeline(scene.mixture, RATE, turns=scene.turns).tracks
    monkeypatch.setattr("torchiva.recording.conversation._ALONE_BLOCKS", np.inf)
    thorough = pipeline(scene.mixture, RATE, turns=scene.turns).tracks
    assert not np.array_equal(quick, thorough)
    assert sdr(scene.images, quick).mean() > sdr(scene.images, thorough).mean() - 0.3


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize(("n_mics", "rate"), [(2, 48000), (8, 16000), (8, 48000)])
def test_two_segments_of_an_array_fit_the_default_memory(n_mics, rate):
    signal = Signal.of(np.zeros((n_mics, 1), np.float32), rate)
    assert parallelism_for(Configuration(), signal).n_threads == 2


@pytest.mark.usefixtures("two_threads")
def test_the_caller_has_its_threads_back_afterwards():
    assert [*map_on_threads(lambda _: torch.get_num_threads(), range(3), 2)] == [1, 1, 1]
    assert torch.get_num_threads() == 2
