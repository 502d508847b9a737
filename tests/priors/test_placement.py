"""Priors that lie on another device than the audio, for which the meta device stands in."""

import threading

import pytest
import torch
from helpers import SmallNet

import torchiva
from torchiva import FasterIVA, priors
from torchiva.augment import Remix, Separate
from torchiva.priors.placement import on_device

META = torch.device("meta")


def separate(audio, iva):
    return torchiva.separate(audio, 16000, iva, n_fft=64)


CALLS = {
    "separate": separate,
    "Separate": lambda audio, iva: Separate(16000, iva, n_fft=64)(audio),
    "Remix": lambda audio, iva: Remix(16000, iva, p=1)(audio),
    "Stream": lambda audio, iva: torchiva.Stream(16000, 2, iva, device=audio.device),
}


@pytest.fixture(autouse=True)
def no_search_for_nan(monkeypatch):
    monkeypatch.setattr("torchiva.recording.clips.check_finite", lambda waveform: None)


@pytest.mark.parametrize("call", CALLS)
def test_the_prior_follows_the_audio_and_the_callers_stays(call):
    prior = priors.speech()
    CALLS[call](torch.empty(2, 8000, device=META), FasterIVA(1, prior=prior))
    assert all(parameter.is_cpu for parameter in prior.parameters())


def test_gradients_reach_the_callers_prior():
    prior = SmallNet()
    sources = separate(torch.empty(2, 800, device=META), FasterIVA(1, prior=prior))
    # Backward gets as far as the copy to the prior's device, which meta tensors cannot make.
    with pytest.raises(NotImplementedError, match="copy out of meta"):
        torch.autograd.grad(sources.sum(), list(prior.parameters()))


def test_a_prior_is_copied_only_if_it_must_be_and_can_be():
    prior = SmallNet()
    prior.lock = threading.Lock()
    assert on_device(prior, torch.device("cpu")) is prior
    with pytest.raises(ValueError, match=r"prior\.to\('meta'\)"):
        on_device(prior, META)


def test_a_layer_says_that_it_must_be_moved():
    with pytest.raises(ValueError, match=r"Move the layer with \.to"):
        torchiva.Separator(16000, FasterIVA(1, prior=priors.Neural()))(
            torch.empty(2, 16000, device=META)
        )
