"""The gradients of the CPU's and the device's kernels, against the reference in complex128."""

import copy
import functools
import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import (
    LAYERS,
    VIEWS,
    SmallNet,
    error,
    frequency_contiguous,
    input_gradient,
    loss,
    paper_stft,
    slow,
    spectra,
    wide,
)
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.checkpoint import checkpoint

from benchmarks.common.timing import saved_bytes
from torchiva import IVA, AuxIVA, FasterIVA, Stage, priors
from torchiva.iva.backends.native import steps
from torchiva.iva.recipes import default_iva

SIZES = [(2, 2), (2, 1), (3, 3), (3, 2), (4, 4), (4, 1), (5, 2), (8, 8), (11, 9)]
SIZES += [slow(6, 6), slow(7, 7)]  # Each size takes a host build of its own.
BUILDS = ["native-avx512", "native-avx2", "native-baseline", "cuda"]
on_both_kernels = pytest.mark.parametrize("backend", ["native", "cuda"], indirect=True)
on_every_build = pytest.mark.parametrize("every_build", BUILDS, indirect=True)

# A call runs whole in the kernel where it can. Asking for the solution makes it go step by step.
WAYS = {
    "whole": lambda layer, *args, **options: layer(*args, **options),
    "stepwise": lambda layer, *args, **options: layer.solve(*args, **options).sources,
}
both_ways = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


def gradients(layer, mixture, run):
    """Those of the input, and of all parameters together."""
    mixture = mixture.detach().requires_grad_()
    result = run(layer, mixture)
    # Unequal weights tell the sources apart, which a wrong order would otherwise get away with.
    weights = torch.linspace(1, 2, result.numel()).view(result.shape).to(result.device)
    first, *others = torch.autograd.grad(loss(result * weights), [mixture, *layer.parameters()])
    return [first, *([torch.cat([part.flatten() for part in others])] if others else [])]


EXACT = {}


@pytest.fixture
def case(request):
    """Names the layer and input, so that all builds and both ways share one reference gradient."""
    params = request.node.callspec.params
    names = sorted(params.keys() - {"backend", "every_build", "way"})
    return request.node.originalname, *(params[name] for name in names)


def assert_matches(backend, layer, mixture, run, bound=1e-3, case=None):
    device = mixture.device
    if backend == "cuda" and mixture.shape[-3] > 8:
        pytest.skip("the device's kernels take up to 8 microphones")
    ours, reference = copy.deepcopy(layer).to(device), copy.deepcopy(layer).double()
    ours.backend, reference.backend = backend, "reference"
    if case is None or case not in EXACT:
        EXACT[case] = gradients(reference, wide(mixture).cpu(), run)
    for actual, expected in zip(gradients(ours, mixture, run), EXACT[case], strict=True):
        assert error(actual, expected) < bound


@on_every_build
@pytest.mark.parametrize(("n_mics", "n_src"), SIZES)
@pytest.mark.parametrize("rule", LAYERS)
def test_every_rule_and_size(rule, n_mics, n_src, every_build, device, case):
    layer, mixture = (
        LAYERS[rule](2, n_src=n_src, ref_mic=1),
        spectra(n_mics, 19, 150, batch=(2,)).to(device),
    )
    assert_matches(every_build, layer, mixture, lambda layer, x: layer(x, [150, 97]), case=case)


@on_every_build
@both_ways
@pytest.mark.parametrize("start", ["whitened", "microphones", "principal"])
@pytest.mark.parametrize("prior", [priors.GeneralizedGauss(0.7), priors.Banded()], ids=str)
@pytest.mark.parametrize(("n_mics", "n_src"), [(3, 3), (4, 2)])
def test_stages_starts_and_normalisation(
    n_mics, n_src, prior, start, way, every_build, device, case
):
    rules = ["ip", "ip2"] if start == "microphones" else ["pairwise", "fixed_point", "ip2"]
    stages = [Stage(rule, 2, prior, normalize=rule != "ip") for rule in rules]
    layer, mixture = (
        IVA(stages, n_src=n_src, start=start),
        spectra(n_mics, 70, 70, batch=(2,)).to(device),
    )
    assert_matches(every_build, layer, mixture, lambda layer, x: way(layer, x, [53, 70]), case=case)


@on_every_build
@pytest.mark.parametrize("n_mics", [2, 5])
@pytest.mark.parametrize("rule", ["ip", "fixed_point"])
@pytest.mark.parametrize(
    "prior",
    [SmallNet, priors.NMF, functools.partial(priors.Neural, n_bands=8, width=8, channels=2)],
    ids=["estimates", "nmf", "neural"],
)
def test_priors_with_a_weight_for_each_bin(prior, rule, n_mics, every_build, device, case):
    layer = LAYERS[rule](4, prior=prior(), checkpoint=rule == "ip")
    assert_matches(
        every_build,
        layer,
        spectra(n_mics, 21, 70, batch=(2,)).to(device),
        lambda layer, x: layer(x, [70, 45]),
        5e-3,
        case,
    )


@on_every_build
@both_ways
@pytest.mark.parametrize("n_mics", [2, 3])
def test_repair_sorting_and_pauses(n_mics, way, every_build, device, case):
    talk = spectra(n_mics, 129, 90, batch=(2,)).to(device)
    # Swapped microphones in some bins leave something to repair.
    talk[:, :, 40:70] = talk[:, :, 40:70].flip(1)
    mixture = torch.cat([1e-3 * torch.randn_like(talk), talk], -1)
    stages = [
        Stage("ip", 1, repair=True),
        Stage("ip", 2, priors.Banded(), normalize=True, repair=True),
    ]
    layer = IVA(stages, start="microphones", sort=True, skip_pauses=True)
    assert_matches(
        every_build,
        layer,
        mixture,
        lambda layer, x: way(layer, x, [180, 163], sample_rate=1000),
        case=case,
    )


@on_both_kernels
def test_pauses_reach_no_prior_on_the_estimates(backend, device):
    talk = spectra(2, 33, 60).to(device)
    mixture = torch.cat([1e-3 * torch.randn_like(talk), talk], -1)
    assert_matches(backend, AuxIVA(2, prior=SmallNet(), skip_pauses=True), mixture, WAYS["whole"])


@both_ways
@pytest.mark.parametrize("grad_iters", [1, 3, 30, None])
@pytest.mark.parametrize("n_mics", [2, 5])
@on_both_kernels
def test_many_iterations_or_only_the_last(n_mics, grad_iters, way, backend, device, case):
    assert_matches(
        backend,
        AuxIVA(25, grad_iters=grad_iters),
        spectra(n_mics, 17, 80).to(device),
        way,
        case=case,
    )


@pytest.mark.parametrize("name", ["demixing", "mixing", "images", "cost"])
@on_both_kernels
def test_the_rest_of_the_solution(name, backend, device):
    layer = AuxIVA(3, n_src=2, prior=priors.Banded())
    assert_matches(
        backend, layer, spectra(3, 33).to(device), lambda layer, x: getattr(layer.solve(x), name)
    )


@pytest.mark.parametrize("rule", ["pairwise", "ip"])
@on_both_kernels
def test_a_warm_start(rule, backend, device):
    def run(layer, x):
        return layer.solve(x[1].detach(), init=layer.solve(x[0])).sources

    assert_matches(
        backend, LAYERS[rule](2, prior=SmallNet()), spectra(3, batch=(2,)).to(device), run
    )


@functools.cache
def exact_gradient(scene, rule, step):
    layer = LAYERS[rule](n_src=scene.n_src, backend="reference")
    return input_gradient(layer, wide(paper_stft(scene.mixture)[:, ::step]))


# Every rule meets every suite, most on an eighth of the bins. The eigenvectors of three talkers
# come nearest to the bound, so there the rules that use them take all bins.
REAL = [(suite, rule, 8) for suite in ("paper2", "over2x4") for rule in LAYERS]
REAL += [("paper3", rule, 8) for rule in LAYERS if rule not in ("evd", "hybrid")]
REAL += [slow("paper3", "evd", 1), slow("paper3", "hybrid", 1)]
REAL += [("paper2", "hybrid", 1), slow("over2x4", "ip2", 1)]


@pytest.mark.parametrize(("suite", "rule", "step"), REAL)
@on_both_kernels
def test_real_scenes(scene, suite, rule, step, backend, device):
    mixture = paper_stft(scene(suite).mixture)[:, ::step].to(device)
    make = functools.partial(LAYERS[rule], n_src=scene(suite).n_src)
    expected = exact_gradient(scene(suite), rule, step)
    bound = 0.01 if rule in ("ip2", "pairwise") else 0.05
    assert error(input_gradient(make(backend=backend), mixture), expected) < bound


@both_ways
@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
@on_both_kernels
def test_strides_change_no_bit(view, way, backend, device):
    def gradient(mixture, grad):
        mixture = mixture.detach().requires_grad_()
        return torch.autograd.grad(way(FasterIVA(3, backend=backend), mixture), mixture, grad)[0]

    odd = [view(spectra(3, 37, 41, batch=(2,)).to(device)) for _ in range(2)]
    plain = [x.resolve_conj().resolve_neg().contiguous() for x in odd]
    assert torch.equal(gradient(*odd), gradient(*plain))


@both_ways
@pytest.mark.parametrize("level", [1e-25, 1e25])
@on_both_kernels
def test_the_level_changes_nothing(level, way, backend, device):
    def gradient(level):
        x = (mixture * level).requires_grad_()
        return torch.autograd.grad(way(AuxIVA(3, backend=backend), x), x, grad)[0]

    mixture, grad = spectra(3).to(device), spectra(3).to(device)
    assert error(gradient(level), gradient(1)) < 1e-3


@both_ways
@on_both_kernels
def test_nan_spoils_its_own_item_only(way, backend, device):
    layer, batch = FasterIVA(3, backend=backend), spectra(3, batch=(2,)).to(device)
    expected = input_gradient(functools.partial(way, layer), batch)[1]
    batch[0, 0, 3, 4] = torch.nan
    assert torch.equal(input_gradient(functools.partial(way, layer), batch)[1], expected)


@on_both_kernels
def test_a_graph_serves_partial_repeated_and_simultaneous_passes(backend, device):
    layer, mixture = (
        AuxIVA(3, prior=SmallNet(), backend=backend).to(device),
        spectra().to(device).requires_grad_(),
    )
    total = loss(layer(mixture))

    def gradient(inputs):
        return torch.autograd.grad(total, inputs, retain_graph=True)[0]

    expected = gradient(mixture)
    gradient(list(layer.parameters()))
    with ThreadPoolExecutor(3) as pool:
        assert all(torch.equal(each, expected) for each in pool.map(gradient, [mixture] * 6))


@both_ways
@pytest.mark.parametrize("reentrant", [False, True])
@on_both_kernels
def test_a_checkpoint_around_the_layer(reentrant, way, backend, device):
    layer, mixture = (
        functools.partial(way, FasterIVA(3, backend=backend)),
        spectra().to(device).requires_grad_(),
    )
    loss(checkpoint(layer, mixture, use_reentrant=reentrant)).backward()
    assert torch.equal(mixture.grad, input_gradient(layer, mixture))


@both_ways
@on_both_kernels
@pytest.mark.parametrize("changed", [0, 1], ids=["mixture", "lengths"])
def test_an_input_changed_in_place_is_noticed(changed, way, backend, device):
    inputs = (
        spectra(batch=(1,)).to(device).requires_grad_().clone(),
        torch.tensor([50], device=device),
    )
    sources = way(FasterIVA(2, backend=backend), *inputs)
    if changed and device.type != "cpu":
        pytest.skip("lengths on a GPU are clamped, and so copied")
    inputs[changed].sub_(2)
    with pytest.raises(RuntimeError, match="inplace"):
        loss(sources).backward()


@both_ways
@pytest.mark.parametrize("n_mics", [2, 8])
@on_both_kernels
def test_backward_keeps_under_two_inputs(n_mics, way, monkeypatch, backend, device):
    whitened, whiten = weakref.WeakSet(), steps.WhitenedBatch.__init__
    monkeypatch.setattr(
        steps.WhitenedBatch,
        "__init__",
        lambda self, *args: whitened.add(self) or whiten(self, *args),
    )
    mixture, layer = (
        spectra(n_mics, 64, 157).to(device).requires_grad_(),
        FasterIVA(10, backend=backend),
    )
    assert 1 < saved_bytes(lambda: way(layer, mixture)) / mixture.nbytes < 2
    gc.disable()  # Nothing may wait for the collector.
    try:
        total = loss(way(layer, mixture))
        assert not whitened
        total.backward(retain_graph=True)
        assert not whitened
    finally:
        gc.enable()


@on_both_kernels
def test_the_default_recipe_on_a_real_scene(scene, backend, device):
    window = torch.hann_window(4096)
    mixture = torch.stft(scene().mixture[:, :80000], 4096, window=window, return_complex=True).to(
        device
    )
    assert_matches(backend, default_iva(), mixture, WAYS["whole"], 0.01)


@on_every_build
@given(
    st.integers(2, 4),
    st.integers(1, 140),
    st.integers(24, 70),
    st.booleans(),
    st.sampled_from(list(WAYS)),
)
def test_awkward_sizes(every_build, device, n_mics, n_bins, n_frames, along_bins, way):
    torch.manual_seed(0)
    mixture = torch.randn(2, n_mics, n_bins, n_frames, dtype=torch.complex64).to(device)
    mixture = frequency_contiguous(mixture) if along_bins else mixture
    layer, lengths = (
        IVA([Stage("ip", 1), Stage("ip", 1, priors.Banded())]),
        [n_frames - 3, n_frames],
    )
    assert_matches(every_build, layer, mixture, lambda layer, x: WAYS[way](layer, x, lengths))
