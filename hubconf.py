"""What ``torch.hub.load`` offers. It works on a bare checkout, without the compiled kernel."""

import typing

import torch

dependencies = ["numpy", "safetensors", "torch"]


def fasteriva(
    sample_rate: float = 16000, *, n_iter: int = 10, n_src: int | None = None, **options: typing.Any
) -> torch.nn.Module:
    """FasterIVA under the trained speech prior: ``(..., mics, samples)`` to the talkers.

    It is differentiable. The prior is frozen, until you call ``requires_grad_()``.

    Args:
        sample_rate: In hertz.
        n_iter: The number of iterations.
        n_src: The number of talkers. None is one for each microphone.
        **options: ``reverb``, ``noise``, ``n_fft`` and the others of ``torchiva.Separator``.
    """
    # In here, because the hub lists every callable of this file. The package's own names would
    # load the tool, and with it the packages that read audio.
    from torchiva.frontend.separator import Separator
    from torchiva.iva.methods import FasterIVA
    from torchiva.priors import speech

    return Separator(sample_rate, FasterIVA(n_iter, prior=speech(), n_src=n_src), **options).eval()
