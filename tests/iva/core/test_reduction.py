"""Few sources on more microphones than the kernel takes."""

import pytest
import torch
from helpers import degenerate_waveforms, error, loss, mixed_spectra, spectra

from torchiva import AuxIVA, FasterIVA, Separator, priors
from torchiva.iva.recipes import default_iva


@pytest.mark.parametrize("n_mics", [20, 64])
def test_two_sources_are_found_and_placed_at_every_microphone(n_mics, kernel):
    mixture, truth = mixed_spectra(n_mics, 33, 600, n_src=2)
    found = default_iva(n_src=2).solve(mixture)
    assert found.backend == "native"
    assert min(error(found.sources, truth), error(found.sources.flip(0), truth)) < 0.15
    assert error(found.images.sum(0), mixture) < 0.05
    assert error(found.apply(mixture), found.sources) < 1e-4


def test_all_microphones_help_against_noise():
    sources = spectra(2, 9, 400) * torch.tensor([1, 0.3]).view(2, 1, 1)
    gains = torch.randn(64, 2, 9, 1, dtype=torch.complex64)
    clean = (gains * sources).sum(1)
    noisy = clean + 0.1 * torch.randn_like(clean)
    layer = FasterIVA(n_src=2, start="principal")
    every, some = (layer(x).sum(0) for x in (noisy, noisy[::8]))
    assert error(every, clean[0]) < 0.7 * error(some, clean[0])


def test_a_guide_and_steering_vectors_set_the_order():
    _, sources = mixed_spectra(2, 17, 400)
    steering = torch.randn(2, 17, 20, dtype=torch.complex64)
    images = steering.mT.unsqueeze(-1) * sources.unsqueeze(1)
    mixture = images.sum(0) + 1e-3 * torch.randn_like(images[0])
    layer, power = AuxIVA(2, "ip2", n_src=2, prior=priors.Gauss()), images[:, 0].abs().square()
    for side in {"init": steering}, {"guide": power / power.sum(0)}:
        assert error(layer(mixture, **side), images[:, 0]) < 0.15


def test_the_gradient_matches_finite_differences():
    mixture = spectra(17, 2, 40, dtype=torch.complex128).requires_grad_()
    assert torch.autograd.gradcheck(AuxIVA(1, n_src=2), mixture, fast_mode=True)


def test_padding_level_and_degenerate_audio_do_no_harm():
    batch = torch.stack([*degenerate_waveforms(40, 2000).values()]).requires_grad_()
    layer = Separator(16000, AuxIVA(2, "ip2", n_src=2), n_fft=64)
    sources = layer(batch, [1500] * len(batch))
    assert sources.abs().max() < 20 * batch.abs().max()
    assert torch.autograd.grad(loss(sources), batch)[0].isfinite().all()
    assert error(layer(1e-9 * batch[2, :, :1500]) / 1e-9, sources[2, :, :1500]) < 1e-2
