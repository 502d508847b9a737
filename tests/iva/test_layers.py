"""Shapes, lengths and the solution object."""

import pickle

import pytest
import torch
from helpers import LAYERS, error, spectra, waveform

import torchiva
from torchiva import FasterIVA, priors
from torchiva.iva.recipes import default_iva


@pytest.mark.parametrize("batch", [(), (1,), (2, 3)])
def test_any_leading_dimensions(batch, backend, device):
    mixture = spectra(3, batch=batch).to(device)
    iva = FasterIVA(3, n_src=2, backend=backend)
    solution = iva.solve(mixture)
    assert solution.backend == backend
    assert solution.demixing.shape == (*batch, 17, 2, 3)
    assert solution.mixing.shape == (*batch, 17, 3, 2)
    assert solution.images.shape == (*batch, 2, 3, 17, 60)
    assert solution.cost.shape == (*batch, 3)
    assert error(solution.sources, iva(mixture)) < 1e-6
    last = (-1,) * len(batch)
    assert error(solution.sources[last], iva(mixture[last])) < 1e-3


def test_any_strides_and_the_input_stays_untouched(backend, device):
    mixture = spectra(batch=(2,)).to(device)
    iva = FasterIVA(3, backend=backend)
    expected = iva(mixture)
    views = [
        mixture.mT.contiguous().mT,
        mixture.transpose(1, 2).contiguous().transpose(1, 2),
        mixture.repeat_interleave(2, -1)[..., ::2],
        mixture.conj().resolve_conj().conj(),
        mixture.transpose(1, 2).conj().contiguous().conj().transpose(1, 2),
    ]
    for view in views:
        assert error(iva(view), expected) < 1e-4
        assert torch.equal(view, mixture)
    assert error(iva(mixture[:1].expand(3, -1, -1, -1))[2], expected[0]) < 1e-4


def test_takes_torchaudio_spectrograms(backend):
    try:
        import torchaudio
    except OSError as problem:
        pytest.skip(f"torchaudio does not import beside this torch: {problem}")
    signal = waveform(batch=(2,))
    sources = FasterIVA(backend=backend)(torchaudio.transforms.Spectrogram(128, power=None)(signal))
    back = torchaudio.transforms.InverseSpectrogram(128)(sources, signal.shape[-1])
    assert error(back.sum(1), signal[:, 0]) < 1e-4


RECIPES = {
    **{name: lambda make=make, **options: make(4, **options) for name, make in LAYERS.items()},
    "nmf": lambda **options: torchiva.AuxIVA(4, prior=priors.NMF(), **options),
    "banded": lambda **options: torchiva.FastIVA(4, prior=priors.Banded(), **options),
    "callable": lambda **options: LAYERS["ip2"](
        4, prior=lambda y: 1 / y.norm(dim=-2, keepdim=True), **options
    ),
    "default": default_iva,
}


@pytest.mark.parametrize("recipe", RECIPES)
def test_a_padded_item_equals_itself_alone(recipe, backend, device):
    batch = spectra(3, 40, batch=(2,)).to(device)
    batch[1, ..., 37:] = torch.nan
    iva = RECIPES[recipe](backend=backend)
    together, alone = iva.solve(batch, [60, 37]), iva.solve(batch[1, ..., :37])
    assert error(together.sources[1, ..., :37], alone.sources) < 2e-3
    assert error(together.cost[1], alone.cost) < 2e-3
    assert not together.sources[1, ..., 37:].any()
    assert not together.images[1, ..., 37:].any()


def test_a_prior_that_asks_for_lengths_gets_them():
    seen = []

    def prior(estimates, lengths=None):
        seen.append(lengths.tolist())
        return torch.ones(1)

    FasterIVA(1, prior=prior)(spectra(batch=(2,)), [60, 37])
    assert seen == [[60, 37]]


@pytest.mark.parametrize("recipe", ["evd", "ip", "default"])
def test_the_solution_is_consistent(recipe, backend, device):
    mixture = 100 * spectra(3, batch=(2,)).to(device)
    solution = RECIPES[recipe](ref_mic=1, backend=backend).solve(mixture)
    assert (
        error(torch.einsum("bfnm,bmft->bnft", solution.demixing, mixture), solution.sources) < 1e-5
    )
    assert error(solution.mixing @ solution.demixing, torch.eye(3).expand(2, 17, 3, 3)) < 1e-3
    assert error(solution.sources.sum(1), mixture[:, 1]) < 1e-5
    assert error(solution.images.sum(1), mixture) < 1e-4
    assert error(solution.images[:, :, 1], solution.sources) < 1e-4
    other = spectra(3, n_frames=1, batch=(2,)).to(device)
    assert (
        error(solution.apply(other), torch.einsum("bfnm,bmft->bnft", solution.demixing, other))
        < 1e-5
    )


def test_images_survive_a_dead_reference(backend, device):
    mixture = spectra(3).to(device)
    mixture[0] = 0
    solution = FasterIVA(backend=backend).solve(mixture)
    assert error(solution.images.sum(0), mixture) < 1e-4
    assert solution.mixing.isfinite().all()


def test_cost_is_worked_out_only_when_asked():
    calls = []
    iva = FasterIVA(3, prior=lambda y: calls.append(1) or 1 / y.norm(dim=-2, keepdim=True))
    solution = iva.solve(spectra())
    assert len(calls) == 3
    assert solution.cost.isfinite().all()
    assert len(calls) == 6


@pytest.mark.parametrize("rule", ["evd", "pairwise", "fixed_point", "ip", "ip2"])
def test_a_warm_start_goes_on_where_the_solution_stopped(rule, backend, device):
    mixture = spectra(3, batch=(2,)).to(device)
    half, whole = LAYERS[rule](2, backend=backend), LAYERS[rule](4, backend=backend)
    resumed = half.solve(1e4 * mixture, init=half.solve(mixture))
    assert error(resumed.sources, 1e4 * whole(mixture)) < 2e-3


def test_one_stored_solution_can_start_a_whole_batch(backend, device):
    mixture = spectra().to(device)
    first = pickle.loads(pickle.dumps(FasterIVA(backend=backend).solve(mixture)))
    again = FasterIVA(0, backend=backend).solve(mixture.expand(3, -1, -1, -1), init=first)
    assert error(again.sources[2], first.sources) < 1e-4


def test_sort_puts_the_loudest_first(backend, device):
    mixture = spectra(4, batch=(5,)).to(device)
    energy = torchiva.AuxIVA(sort=True, backend=backend)(mixture).abs().square().sum((-1, -2))
    assert (energy.diff() <= 0).all()


def test_a_presets_prior_and_iterations_can_be_set_later():
    mixture, iva = spectra(), FasterIVA()
    iva.prior, iva.n_iter = priors.Gauss(), 2
    assert torch.equal(iva(mixture), FasterIVA(2, prior=priors.Gauss())(mixture))


def test_auto_takes_the_fastest_backend_that_can_serve(kernel):
    iva, mixture = FasterIVA(), spectra()
    assert iva.backend_for(mixture) == "native"
    assert iva.backend_for(mixture.to(torch.complex128)) == "tensor"
    assert iva.backend_for(mixture.to("meta")) == "tensor"
    assert iva.backend_for(spectra(20)) == "reference"
    assert iva.backend_for(mixture.requires_grad_()) == "native"
    with torch.no_grad():
        assert iva.backend_for(mixture) == "native"
