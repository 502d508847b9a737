"""Fine-tune the speech prior by the CTC loss of a frozen wav2vec 2.0 (Baevski et al.).

    python examples/fine_tune_for_words.py SPEECH_FOLDER tuned.safetensors

It needs transformers and pyroomacoustics, and downloads the recogniser. The speech needs no
transcripts: the targets are model-labelled, as what the recogniser hears of each talker alone.
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import ctc_loss, layer_norm

import torchiva
from torchiva.data import SimulatedMixtures

SAMPLE_RATE = 16000
BLANK = 0

Recogniser = Callable[[Tensor], Tensor]
"""From ``(samples,)`` to the letters' log probabilities, ``(frames, letters)``."""


def wav2vec2() -> Recogniser:
    from transformers import Wav2Vec2ForCTC

    model: Any = Wav2Vec2ForCTC.from_pretrained("facebook/wav2vec2-base-960h")
    model.eval().requires_grad_(False)

    def recognise(speech: Tensor) -> Tensor:
        standardised = layer_norm(speech, speech.shape, eps=1e-12)
        return model(standardised[None]).logits[0].log_softmax(-1)

    return recognise


def loss_of(prior: nn.Module, recognise: Recogniser, mixture: Tensor, image: Tensor) -> Tensor:
    """The CTC loss for each frame, of the one talker whose ``image`` ``(mics, samples)`` it is."""
    with torch.no_grad():
        alone = torchiva.Separator(SAMPLE_RATE, n_src=1, reverb="remove")(image)[0]
        path = recognise(alone).argmax(-1).unique_consecutive()
        letters = path[path != BLANK]
    sources = torchiva.Separator(SAMPLE_RATE, prior=prior, reverb="remove")(mixture)
    # The outputs come in no fixed order.
    heard = recognise(sources[(sources - alone).norm(dim=1).argmin()])
    n_frames, n_letters = torch.tensor([len(heard), len(letters)])
    return ctc_loss(heard, letters, n_frames, n_letters, BLANK, reduction="sum") / n_frames


def fine_tune(prior: nn.Module, recognise: Recogniser, data: Any, rate: float) -> Iterator[float]:
    """Take a step on each mixture of ``data``, and yield its loss."""
    optimiser = torch.optim.Adam(prior.requires_grad_().parameters(), lr=rate)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, len(data))
    for mixture, images in data:
        loss = loss_of(prior, recognise, mixture, images[0])
        optimiser.zero_grad()
        loss.backward()
        # A bin that is about to swap its sources has a huge gradient.
        nn.utils.clip_grad_norm_(prior.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        yield loss.item()


def main() -> None:
    parser = argparse.ArgumentParser(description="Fine-tune the speech prior for a recogniser.")
    parser.add_argument("speech", help="a folder of clean English speech")
    parser.add_argument("output", help="the prior's file")
    parser.add_argument("--steps", type=int, default=80)
    parser.add_argument("--rate", type=float, default=1e-4, help="the first learning rate")
    args = parser.parse_args()

    data = SimulatedMixtures(args.speech, snr_db=30, motion=False, faults=False, size=args.steps)
    prior = torchiva.priors.speech()
    for step, loss in enumerate(fine_tune(prior, wav2vec2(), data, args.rate), start=1):
        print(f"step {step}: loss {loss:.3f}", flush=True)
    torchiva.priors.save(prior, args.output)


if __name__ == "__main__":
    main()
