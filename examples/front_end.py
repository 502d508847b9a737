"""A neural front end, trained end to end: separator, then features, then a task loss.

The task is to say when each of two talkers speaks. Its loss trains the detector and, through the
separator, the prior. Run it with ``python examples/front_end.py``.
"""

from collections.abc import Iterator
from importlib.resources import files

import soundfile
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torchaudio.transforms import MelSpectrogram

import torchiva

SAMPLE_RATE = 16000
N_MELS = 24


class FrontEnd(nn.Module):
    """From ``(mics, samples)`` to each talker's logits of speaking, ``(talkers, frames)``."""

    def __init__(self) -> None:
        super().__init__()
        # To start from the trained prior, take torchiva.priors.speech().requires_grad_().
        self.prior = torchiva.priors.Neural()
        iva = torchiva.AuxIVA(3, update="ip2", prior=self.prior)
        self.separator = torchiva.Separator(SAMPLE_RATE, iva, n_fft=1024, hop_length=512)
        self.features = MelSpectrogram(SAMPLE_RATE, n_fft=512, n_mels=N_MELS)
        self.detector = nn.Conv1d(N_MELS, 1, kernel_size=5, padding=2)

    def forward(self, mixture: Tensor) -> Tensor:
        talkers = self.separator(mixture / mixture.std())
        return self.detector(torch.log1p(self.features(talkers)) / 4).squeeze(1)


def task_loss(logits: Tensor, speaking: Tensor) -> Tensor:
    """The separator's outputs come in no fixed order, so the better order counts."""
    orders = (speaking, speaking.flip(0))
    return torch.stack([binary_cross_entropy_with_logits(logits, s) for s in orders]).min()


def train(model: FrontEnd, n_steps: int) -> Iterator[float]:
    """Fit the demo recording, whose last two channels are the talkers alone; yield the losses."""
    with files("torchiva").joinpath("cli/demo.flac").open("rb") as file:
        audio = soundfile.read(file, frames=4 * SAMPLE_RATE, dtype="float32")[0]
    mixture, talkers = torch.from_numpy(audio.T).split(2)
    energy = model.features(talkers).sum(1)
    speaking = (energy > 0.2 * energy.mean(-1, keepdim=True)).float()

    optimiser = torch.optim.Adam(model.prior.parameters())
    optimiser.add_param_group({"params": model.detector.parameters(), "lr": 0.03})
    for _ in range(n_steps):
        loss = task_loss(model(mixture), speaking)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        yield loss.item()


if __name__ == "__main__":
    torch.manual_seed(0)
    for step, loss in enumerate(train(FrontEnd(), 30), start=1):
        print(f"step {step}: loss {loss:.3f}")
