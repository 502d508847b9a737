"""The diariser's networks go to the device in batches, and find what they find one by one."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from rooms import RATE, in_turns, overlapped, talk

import torchiva
from torchiva.io.signal import Signal
from torchiva.recording.talkers.tracker import TrackerNetwork
from torchiva.recording.talkers.voices import VOICE_FILE, VoiceNetwork, embed, embeddings
from torchiva.steps import Diarizer


def test_neighbours_change_no_voice():
    voice = torch.tensor(overlapped().mixture[0])
    samples = [voice[8000:11000], voice[:40000], voice[50000:66000]]
    found = embeddings([lambda x: x[:5]], samples, VOICE_FILE.shared())
    for (ours, theirs), sample in zip(found, samples, strict=True):
        torch.testing.assert_close(ours, embed(sample))
        torch.testing.assert_close(theirs, sample[:5] / sample[:5].norm())


def test_batches_give_the_same_turns():
    def note(module, inputs, _):
        if type(module) is TrackerNetwork:
            sizes.append(len(inputs[0].own))

    signal = Signal.of(np.tile(talk(*in_turns([0, 1])).mixture, 8)[:, : 34 * RATE], RATE)
    expected, sizes = Diarizer()(signal).presence, []
    with torch.nn.modules.module.register_module_forward_hook(note):
        actual = Diarizer(device="cpu")(signal).presence
    assert len(actual) == 2
    np.testing.assert_allclose(actual, expected, atol=1)
    assert sizes == [3]


def test_the_networks_follow_the_pipeline_to_its_device(monkeypatch):
    def tracked(self, evidence, forward=TrackerNetwork.forward):
        devices.append(forward(self, evidence)[-1].device.type)
        return [torch.full((*evidence.own.shape[:3], 2), 3.0)]

    def embedded(self, *inputs, forward=VoiceNetwork.each):
        devices.append(forward(self, *inputs).device.type)
        raise InterruptedError  # The meta device has no values to go on with.

    devices = []
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: nullcontext())  # Meta has none.
    monkeypatch.setattr(TrackerNetwork, "forward", tracked)
    monkeypatch.setattr(VoiceNetwork, "each", embedded)
    with pytest.raises(InterruptedError):
        torchiva.Pipeline(device="meta")(overlapped().mixture[:, : 2 * RATE], RATE)
    assert devices == ["meta", "meta"]
