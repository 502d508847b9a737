"""The rules against independent transcriptions, a peer, and what theory says of them."""

import functools

import numpy as np
import pytest
import torch
import transcription
from helpers import LAYERS, error, mixed_spectra, paper_stft, slow, spectra
from hypothesis import given
from hypothesis import strategies as st

import torchiva
from torchiva import IVA, Stage, priors

STEPS = {
    "evd": transcription.evd_step,
    "pairwise": transcription.pairwise_step,
    "fixed_point": transcription.fixed_point_step,
    "ip": transcription.ip_step,
}


@pytest.mark.parametrize("suite", ["paper2", "paper3"])
@pytest.mark.parametrize("rule", STEPS)
def test_rules_match_their_transcriptions_on_real_scenes(scene, suite, rule, device):
    mixture = paper_stft(scene(suite).mixture.double())[:, ::4]
    expected = transcription.run(STEPS[rule], mixture.numpy(), 10)
    for backend in ("reference", "tensor"):
        assert error(LAYERS[rule](10, backend=backend)(mixture.to(device)), expected) < 1e-6


@pytest.mark.parametrize("suite", ["paper2", "paper3"])
def test_hybrid_matches_its_transcription_on_real_scenes(scene, suite, torch_backend, device):
    mixture = paper_stft(scene(suite).mixture.double())
    expected, switch = transcription.hybrid(mixture.numpy(), 8, gamma=0.05)
    solution = torchiva.HybridIVA(8, backend=torch_backend).solve(mixture.to(device))
    assert error(solution.sources, expected) < 1e-6
    assert 1 < solution.switched_at == switch < 8


@functools.cache
def in_double(scene):
    return torchiva.FasterIVA(backend="reference")(paper_stft(scene.mixture).to(torch.complex128))


@pytest.mark.parametrize("suite", ["paper2", "paper3", slow("four")])
def test_single_precision_stays_near_double_on_real_scenes(scene, suite, backend, device):
    mixture = paper_stft(scene(suite).mixture).to(device)
    assert error(torchiva.FasterIVA(backend=backend)(mixture), in_double(scene(suite))) < 1e-2


def test_ip2_solves_the_generalised_eigenproblem(backend, device):
    mixture = spectra()
    expected = transcription.run(transcription.ip2_step, mixture.numpy().astype(complex), 4)
    assert error(LAYERS["ip2"](4, backend=backend)(mixture.to(device)), expected) < 1e-3


@pytest.mark.parametrize(("n_mics", "n_src"), [(2, 1), (4, 1), (4, 2), (5, 5), (8, 8), (16, 16)])
def test_any_number_of_microphones_and_sources(n_mics, n_src, torch_backend, device):
    mixture = spectra(n_mics, 9, 200, dtype=torch.complex128)
    expected = transcription.run(transcription.evd_step, mixture.numpy(), 2, n_src=n_src, ref_mic=1)
    iva = torchiva.FasterIVA(2, n_src=n_src, ref_mic=1, backend=torch_backend)
    assert error(iva(mixture.to(device)), expected) < 1e-6


@pytest.mark.parametrize(("model", "prior"), [("laplace", None), ("gauss", priors.Gauss())])
@pytest.mark.parametrize("n_mics", [2, 3])
def test_auxiva_matches_pyroomacoustics(model, prior, n_mics, backend, device):
    pra = pytest.importorskip("pyroomacoustics")
    mixture = spectra(n_mics)
    frames_first = mixture.numpy().astype(complex).transpose(2, 1, 0)
    _, filters = pra.bss.auxiva(frames_first, n_iter=8, model=model, return_filters=True)
    raw = frames_first.transpose(1, 2, 0)
    expected = transcription.back_project(filters, raw, np.eye(n_mics))
    actual = torchiva.AuxIVA(8, prior=prior, backend=backend)(mixture.to(device))
    assert error(actual, expected) < 1e-3


def test_a_prior_may_vary_over_frequency(backend, device):
    def prior(y):
        power = abs(y) ** 2
        return 1 / (power + power.mean(bins, keepdims=True))

    mixture = spectra(3)
    bins = 0
    expected = transcription.run(
        transcription.pairwise_step, mixture.numpy().astype(complex), 3, prior
    )
    bins = -2
    actual = LAYERS["pairwise"](3, prior=prior, backend=backend)(mixture.to(device))
    assert error(actual, expected) < 1e-3


def test_cost_is_the_papers(backend, device):
    mixture = spectra(3)
    cost = torchiva.FasterIVA(4, backend=backend).solve(mixture.to(device)).cost
    assert error(cost, transcription.laplace_cost(mixture.numpy().astype(complex), 4)) < 1e-4


@given(
    rule=st.sampled_from(["pairwise", "ip", "ip2"]),
    prior=st.sampled_from([priors.Laplace(), priors.Gauss(), priors.GeneralizedGauss(0.6)]),
    n_mics=st.integers(2, 5),
    n_spare=st.integers(0, 1),
    seed=st.integers(0, 1000),
)
def test_majorising_rules_never_raise_the_cost(rule, prior, n_mics, n_spare, seed):
    torch.manual_seed(seed)
    iva = LAYERS[rule](8, prior=prior, n_src=n_mics - n_spare)
    cost = iva.solve(spectra(n_mics, dtype=torch.complex128)).cost
    assert cost.diff().max() < 1e-9
    assert cost[-1] < cost[0]


@pytest.mark.parametrize("suite", ["paper2", "paper3"])
def test_pairwise_never_raises_the_cost_on_real_scenes(scene, suite, backend, device):
    mixture = paper_stft(scene(suite).mixture).to(device)
    cost = LAYERS["pairwise"](10, backend=backend).solve(mixture).cost
    assert cost.diff().max() < 1e-5 * cost[0]


@pytest.mark.parametrize("rule", LAYERS)
@pytest.mark.parametrize(("n_mics", "n_src"), [(2, 2), slow(4, 2)])
def test_every_rule_recovers_the_sources(rule, n_mics, n_src, backend, device):
    mixture, truth = mixed_spectra(n_mics, 33, 600, n_src=n_src)
    iva = LAYERS[rule](60, n_src=n_src, start="principal", backend=backend)
    found = iva(mixture.to(device))
    assert min(error(found, truth), error(found.flip(0), truth)) < 0.15


def test_stages_run_one_after_the_other(backend, device):
    mixture = spectra(3)
    z, q, w = transcription.whiten(mixture.numpy().astype(complex))
    for step in [transcription.pairwise_step] * 2 + [transcription.ip_step] * 3:
        w = step(w, z, transcription.laplace)
    solution = IVA([Stage("pairwise", 2), Stage("ip", 3)], backend=backend).solve(
        mixture.to(device)
    )
    assert error(solution.sources, transcription.back_project(w, z, q)) < 1e-3
    assert solution.iterations.tolist() == [2, 3]
    assert solution.cost.shape == (5,)


def test_a_unitary_stage_after_a_free_one_gives_uncorrelated_sources(backend, device):
    iva = IVA([Stage("ip", 3), Stage("pairwise", 1)], backend=backend)
    first, second = iva(spectra().to(device))
    overlap = (first * second.conj()).sum(-1).abs() / (first.norm(dim=-1) * second.norm(dim=-1))
    assert overlap.max() < 1e-3


def test_each_item_stops_on_the_tolerance_by_itself(backend, device):
    batch = spectra(batch=(2,))
    batch[1] += 0.3 * torch.randn_like(batch[1])
    batch = batch.to(device)
    solution = IVA([Stage("pairwise", 100, tol=1e-4)], backend=backend).solve(batch)
    counts = solution.iterations[:, 0].tolist()
    assert counts[0] != counts[1]
    assert solution.cost.shape == (2, max(counts))
    for item, count, sources in zip(batch, counts, solution.sources, strict=True):
        assert error(sources, LAYERS["pairwise"](count, backend=backend)(item)) < 1e-3


def test_hybrid_switches_each_item_by_itself(backend, device):
    batch = spectra(batch=(2,))
    batch[1] += 0.3 * torch.randn_like(batch[1])
    solution = torchiva.HybridIVA(12, 0.002, backend=backend).solve(batch.to(device))
    assert solution.switched_at[0] != solution.switched_at[1]
    for item, sources, switch in zip(batch, solution.sources, solution.switched_at, strict=True):
        expected, expected_switch = transcription.hybrid(item.numpy().astype(complex), 12, 0.002)
        assert switch == expected_switch
        assert error(sources, expected) < 1e-3
