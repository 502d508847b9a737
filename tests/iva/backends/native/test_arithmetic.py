"""The kernel's arithmetic against the reference backend, on every instruction set."""

import math

import pytest
import torch
from helpers import (
    LAYERS,
    VIEWS,
    degenerate_waveforms,
    error,
    frequency_contiguous,
    paper_stft,
    spectra,
    wide,
)
from hypothesis import given
from hypothesis import strategies as st

import torchiva
from torchiva import Stage, priors
from torchiva.iva.backends import make_engine, native
from torchiva.iva.core import repair
from torchiva.iva.core.loop import Plan
from torchiva.iva.recipes import default_iva
from torchiva.priors.grid import Grid

RULES = ["evd", "pairwise", "fixed_point", "ip", "ip2"]
SIZES = [(2, 2), (2, 1), (3, 3), (3, 2), (4, 4), (4, 1), (5, 5), (6, 6), (7, 3), (8, 8), (11, 9)]


pytestmark = pytest.mark.usefixtures("instruction_set")


def engines(mixture, lengths=None):
    """The kernel's engine, and the reference in double precision."""
    grid = Grid.of(mixture, lengths, 16000)
    return native.NativeEngine(mixture, lengths), make_engine("reference", wide(mixture), grid)


def orthonormal_rows(mixture, n_src):
    batch, n_mics, n_bins, _ = mixture.shape
    square = torch.randn(batch, n_bins, n_mics, n_mics, dtype=torch.complex64)
    return torch.linalg.qr(square).Q[..., :n_src, :]


def row_error(actual, expected):
    """The error that is left when each row has its best phase."""
    return error(actual * (expected * actual.conj()).sum(-1, keepdim=True).sgn(), expected)


def assert_orthonormal(rows):
    gram = rows @ rows.mH
    assert (gram - torch.eye(gram.shape[-1])).abs().max() < 2e-5


def both_backends(make_layer, mixture, lengths=None):
    actual = make_layer(backend="native")(mixture, lengths)
    return actual, make_layer(backend="reference")(wide(mixture), lengths)


@pytest.mark.parametrize("n_mics", [2, 3, 4, 5, 6, 7, 8, 9, 16])
def test_whitening_matches_the_reference(n_mics):
    mixture = spectra(n_mics, 19, 70, batch=(2,))
    engine, reference = engines(mixture)
    assert error(engine.scale, mixture.abs().square().mean((1, 2, 3)).sqrt()) < 1e-6
    assert error(engine.colouring, reference.colouring) < 2e-3
    assert (
        error(engine.whitening @ engine.colouring, torch.eye(n_mics).expand(2, 19, -1, -1)) < 1e-4
    )
    assert row_error(engine.components.mT, reference.components.mT) < 1e-3


@pytest.mark.parametrize(("n_mics", "n_src"), SIZES)
def test_powers_estimates_and_filters_match_the_reference(n_mics, n_src):
    mixture = torch.randn(2, n_mics, 83, 71, dtype=torch.complex64)
    engine, reference = engines(mixture, torch.tensor([71, 38]))
    rows = orthonormal_rows(mixture, n_src) * (0.5 + torch.rand(2, 83, n_src, n_mics))
    for band in (1, 16, None):
        assert error(engine.power(rows, band), reference.power(wide(rows), band)) < 1e-5
    assert error(engine.estimates(rows), reference.estimates(wide(rows))) < 1e-5
    assert error(engine.apply(rows), reference.apply(wide(rows))) < 1e-6
    for actual, expected in zip(
        engine.invert(rows, 1), reference.invert(wide(rows), 1), strict=True
    ):
        assert error(actual, expected) < 1e-4


@pytest.mark.parametrize(("n_mics", "n_src"), SIZES)
@pytest.mark.parametrize("rule", RULES)
def test_one_update_matches_the_reference(rule, n_mics, n_src):
    mixture = torch.randn(2, n_mics, 21, 70, dtype=torch.complex64)
    engine, reference = engines(mixture, torch.tensor([45, 70]))
    rows, slope = orthonormal_rows(mixture, n_src), -0.1 * torch.rand(2, n_src, 1, 70)
    for band, n_bands in ((1, 21), (16, 2), (None, 1)):
        weights, normalize = torch.rand(2, n_src, n_bands, 70) ** 3, band == 16
        actual = engine.update(rows, weights, band, rule, slope=slope, normalize=normalize)
        expected = reference.update(
            wide(rows), wide(weights), band, rule, slope=wide(slope), normalize=normalize
        )
        assert row_error(actual, expected) < 1e-3


@pytest.mark.parametrize("then", [None, "ip"])
def test_settled_items_take_the_other_rule(then):
    mixture = spectra(3, batch=(2,))
    engine, rows = native.NativeEngine(mixture), orthonormal_rows(mixture, 3)
    weights, settled = torch.rand(2, 3, 1, 60), torch.tensor([False, True])
    mixed = engine.update(rows, weights, None, "evd", then=then, settled=settled)
    assert torch.equal(mixed[0], engine.update(rows, weights, None, "evd")[0])
    assert torch.equal(mixed[1], (engine.update(rows, weights, None, then) if then else rows)[1])


@pytest.mark.parametrize("start", ["whitened", "microphones", "principal"])
@pytest.mark.parametrize("prior", [priors.Laplace(), priors.Gauss(), priors.GeneralizedGauss(0.7)])
@pytest.mark.parametrize(("n_mics", "n_src"), [(2, 2), (4, 2)])
def test_a_fused_call_matches_the_reference(n_mics, n_src, prior, start):
    rules = RULES[3:] if start == "microphones" else ["fixed_point", "pairwise", "ip2"]
    stages = [torchiva.Stage(rule, 2, prior, normalize=rule == "ip") for rule in rules]
    mixture, lengths = spectra(n_mics, 70, 50, batch=(2,)), torch.tensor([50, 41])
    actual, expected = (
        torchiva.IVA(stages, n_src=n_src, start=start, ref_mic=1, backend=backend).solve(x, lengths)
        for backend, x in (("native", mixture), ("reference", wide(mixture)))
    )
    for name in ("sources", "demixing", "mixing", "cost"):
        assert error(getattr(actual, name), getattr(expected, name)) < 2e-3, name


@pytest.mark.parametrize("suite", ["paper2", "paper3", "four"])
def test_real_scenes_match_double_precision(scene, suite):
    mixture = paper_stft(torch.as_tensor(scene(suite).mixture).float()[:, :64000])
    assert error(*both_backends(torchiva.FasterIVA, mixture)) < 1e-2


@given(st.integers(2, 5), st.integers(1, 140), st.integers(20, 70), st.booleans())
def test_awkward_sizes(n_mics, n_bins, n_frames, along_bins):
    torch.manual_seed(0)
    mixture = torch.randn(2, n_mics, n_bins, n_frames, dtype=torch.complex64)
    mixture = frequency_contiguous(mixture) if along_bins else mixture
    lengths = torch.tensor([n_frames - 3, n_frames])
    assert error(*both_backends(lambda **kw: torchiva.AuxIVA(2, **kw), mixture, lengths)) < 1e-3


@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
def test_strides_change_nothing(view):
    mixture, weights = view(spectra(3, 37, 41, batch=(2,))), torch.rand(2, 3, 37, 41)
    plain = mixture.resolve_conj().resolve_neg().contiguous()
    layer = torchiva.FasterIVA(3, backend="native")
    assert torch.equal(layer(mixture), layer(plain))
    engine, rows = native.NativeEngine(mixture), orthonormal_rows(mixture, 3)
    for band, n_bands in ((1, 37), (16, 3)):
        odd = view(weights[:, :, :n_bands])
        expected = engine.update(rows, odd.resolve_neg().contiguous(), band, "ip")
        assert torch.equal(
            engine.update(rows.conj().resolve_conj().conj(), odd, band, "ip"), expected
        )


def test_the_sources_keep_the_layout_of_the_mixture():
    layer, mixture = torchiva.FasterIVA(1, backend="native"), spectra()
    assert layer(mixture).is_contiguous()
    assert layer(frequency_contiguous(mixture)).mT.is_contiguous()


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("n_mics", [2, 3])
def test_padding_and_neighbours_change_no_bit(name, n_mics):
    layer, mixture = LAYERS[name](4, backend="native"), spectra(n_mics, 70, 90, batch=(3,))
    mixture[0, 0, 3, 5], mixture[1, ..., 67:], mixture[2, 1, 4, 6] = torch.nan, torch.nan, torch.inf
    together = layer(mixture, torch.tensor([90, 67, 90]))
    assert torch.equal(together[1, ..., :67], layer(mixture[1, ..., :67]))
    assert not together[1, ..., 67:].any()


@pytest.mark.parametrize("level", [1e-25, 1e-9, 32768, 1e25])
@pytest.mark.parametrize("n_mics", [2, 3])
def test_the_level_only_scales_the_output(n_mics, level):
    layer = torchiva.AuxIVA(3, backend="native")
    mixture = spectra(n_mics, 140) * torch.logspace(1, -1, 140)[:, None]
    assert error(wide(layer(mixture * level)) / level, layer(mixture)) < 1e-3


@pytest.mark.parametrize("n_mics", [2, 3, 8])
@pytest.mark.parametrize("rule", RULES)
def test_degenerate_input_gives_sources_that_add_up(rule, n_mics):
    signals = torch.stack(list(degenerate_waveforms(n_mics).values()))
    window = torch.hann_window(64)
    mixture = torch.stft(signals.flatten(0, 1), 64, window=window, return_complex=True)
    mixture = mixture.unflatten(0, signals.shape[:2])
    plan = Plan([Stage(rule, 5, priors.Gauss())], n_mics, 0, "whitened", False, False, None)
    result = native.solve(mixture, Grid.of(mixture, None, 16000), None, plan, keep=True)
    missing = (result.sources.sum(1) - mixture[:, 0]).flatten(1).norm(dim=1)
    assert (missing <= 1e-4 * mixture.flatten(1).norm(dim=1)).all()
    if not rule.startswith("ip"):
        assert_orthonormal(torch.stack(result.history[0]))


@pytest.mark.parametrize("level", [0.0, 1e-20, 1.0, 1e20])
@pytest.mark.parametrize(("n_mics", "n_src"), [(2, 2), (4, 4), (5, 3), (16, 16)])
def test_weights_that_tell_no_source_apart(n_mics, n_src, level):
    """Every source then has the same eigenvector, so the polar factor's matrix has rank one."""
    mixture = spectra(n_mics, batch=(1,))
    engine, rows = native.NativeEngine(mixture), orthonormal_rows(mixture, n_src)
    for frames in (torch.ones(60), torch.rand(60)):
        weights = (level * frames).expand(1, n_src, 1, 60)
        for rule in RULES[:3]:
            assert_orthonormal(engine.update(rows, weights, None, rule))
        for rule in RULES[3:]:
            updated = engine.update(rows, weights, None, rule, normalize=True)
            assert torch.linalg.svdvals(updated).min() > 1e-3


def test_a_copied_microphone_stays_dead_in_a_long_recording():
    mono = torch.randn(1, 1, 16, 100_000, dtype=torch.complex64)
    engine = native.NativeEngine(mono * torch.tensor([1, 0.7])[:, None, None])
    assert torch.linalg.svdvals(engine.whitening).max() < 1


@pytest.mark.parametrize("smallest", [0.5, 1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("n_mics", [3, 4, 8])
def test_the_nearest_unitary_matrix_of_an_ill_conditioned_one(n_mics, smallest):
    # With zero weights V is the identity, so the fixed-point rule makes -W unitary.
    mixture = torch.randn(1, n_mics, 16, 40, dtype=torch.complex64)
    left, right = orthonormal_rows(mixture, n_mics), orthonormal_rows(mixture, n_mics)
    matrix = (left * torch.logspace(0, math.log10(smallest), n_mics)) @ right
    weights = torch.zeros(1, n_mics, 1, 40)
    actual = native.NativeEngine(mixture).update(matrix, weights, None, "fixed_point")
    assert_orthonormal(actual)
    assert error(-actual, left @ right) < 1e-5 + 2e-7 / smallest


@pytest.mark.parametrize(("n_bins", "sample_rate"), [(9, 16000), (513, 16000), (700, 48000)])
@pytest.mark.parametrize("prior", [priors.Banded(), priors.Banded(2000, 1.0)])
def test_banded_weights_match_the_priors_own(prior, n_bins, sample_rate):
    mixture, lengths = spectra(3, n_bins, 70, batch=(2,)), torch.tensor([70, 33])
    engine, grid = native.NativeEngine(mixture, lengths), Grid.of(mixture, lengths, sample_rate)
    rows = orthonormal_rows(mixture, 3)
    expected = grid.masked(prior.weigh(wide(engine.power(rows, 16)), grid, ())[0])
    assert error(engine.weigh(prior, rows, grid, ()).values, expected) < 1e-5


@pytest.mark.parametrize(("n_mics", "n_src"), [(2, 2), (3, 3), (4, 4), (6, 6), (5, 2), (9, 9)])
# Bands of 16 bins, of 32, and of 12, 18, 3 and 1, which do not end with the kernel's vectors.
@pytest.mark.parametrize(
    ("n_bins", "sample_rate"),
    [(513, 4000), (530, 2070), (1030, 4000), (385, 4000), (577, 4000), (385, 16000), (257, 48000)],
)
def test_repair_finds_the_order_that_python_finds(n_mics, n_src, n_bins, sample_rate):
    mixture, lengths = spectra(n_mics, n_bins, 70, batch=(2,)), torch.tensor([70, 41])
    engine = native.NativeEngine(mixture, lengths)
    grid, rows = Grid.of(mixture, lengths, sample_rate), orthonormal_rows(mixture, n_src)
    expected = repair.repair_order(engine, rows, grid)
    assert (expected != torch.arange(n_src)).any()
    # These rows are random, so among thousands of bins one can be a tie that rounding decides.
    assert (engine.repair_order(rows, grid) != expected).any(-1).sum() <= 1


@pytest.mark.parametrize("n_mics", [2, 3, 5])
def test_the_default_recipe_in_one_call_matches_the_reference(n_mics):
    talk = spectra(n_mics, 257, 90, batch=(2,))
    mixture, lengths = torch.cat([1e-3 * torch.randn_like(talk), talk], -1), [180, 163]
    actual, expected = (
        default_iva(ref_mic=1, backend=backend).solve(x, lengths, sample_rate=2000)
        for backend, x in (("native", mixture), ("reference", wide(mixture)))
    )
    for name in ("sources", "demixing", "mixing", "cost"):
        assert error(getattr(actual, name), getattr(expected, name)) < 2e-3, name
