"""A guide, a context, a start and a mask of channels steer the layer."""

import math
import pickle

import pytest
import torch
from helpers import LAYERS, SmallNet, error, loss, mixed_spectra, spectra, waveform
from torch import nn

import torchiva
from torchiva import IVA, AuxIVA, FasterIVA, Stage, directions_of_arrival, priors, steering_vectors
from torchiva.iva.layers import adapted
from torchiva.iva.recipes import default_iva

CIRCLE = [[0.05 * math.cos(k * math.pi / 2), 0.05 * math.sin(k * math.pi / 2)] for k in range(4)]


def masks_of(images):
    power = images.abs().square()
    return power / power.sum(-3, keepdim=True)


def activity_of(images):
    return masks_of(images.abs().square().mean(-2, keepdim=True).sqrt())


GUIDES = {"masks": masks_of, "activity": activity_of}


@pytest.mark.parametrize("kind", GUIDES)
def test_output_k_is_the_guides_source_k(kind, backend):
    mixture, images = mixed_spectra(3, 33, 200, batch=(2,))
    layer = default_iva(backend=backend)
    for order in ([2, 0, 1], [1, 2, 0]):
        sources = layer(mixture, guide=GUIDES[kind](images)[:, order])
        assert error(sources, images[:, order]) < 0.1


@pytest.mark.parametrize("rule", LAYERS)
def test_every_rule_follows_a_guide(rule):
    mixture, images = mixed_spectra(3, 17, 400)
    for make in GUIDES.values():
        assert error(LAYERS[rule](3)(mixture, guide=make(images).flip(0)), images.flip(0)) < 0.25


def test_masks_separate_stationary_sources_that_no_blind_prior_can():
    variances = torch.rand(2, 17, 300) ** 4
    images = torch.randn(2, 17, 300, dtype=torch.complex64) * variances.sqrt()
    mixture = torch.stack([images.sum(0), images[0] * 0.5j - images[1] * 0.8])
    guide = variances / variances.sum(0)
    assert error(AuxIVA(3, "ip2")(mixture, guide=guide), images) < 0.1
    assert error(AuxIVA(0)(mixture, guide=guide), images) < 0.1


@pytest.mark.parametrize("kind", GUIDES)
@pytest.mark.parametrize("n_src", [None, 3])
def test_a_guide_of_one_source_extracts_it(kind, n_src):
    mixture, images = mixed_spectra(4, 17, 300, n_src=n_src or 2)
    for k in range(2):
        solution = default_iva(n_src=n_src).solve(mixture, guide=GUIDES[kind](images)[[k]])
        assert error(solution.sources, images[[k]]) < 0.1
        assert error(solution.apply(mixture), solution.sources) < 1e-4
        assert error(solution.images[:, 0], solution.sources) < 1e-4


def test_a_guide_may_have_any_grid_scale_and_type():
    mixture, layer = spectra(2, 16, 60), AuxIVA(2, "ip2")
    coarse = torch.rand(2, 4, 15) > 0.5
    exact = coarse.repeat_interleave(4, -1).repeat_interleave(4, -2).float()
    expected = layer(mixture, guide=exact)
    for guide in (coarse, 255 * coarse.byte(), 1e-6 * exact.double().repeat_interleave(3, -1)):
        assert error(layer(mixture, guide=guide), expected) < 1e-4


@pytest.mark.parametrize("kind", GUIDES)
def test_rows_of_zeros_get_the_sources_that_are_left(kind):
    mixture, images = mixed_spectra(3, 17, 300, batch=(2,))
    guide = GUIDES[kind](images).flip(1)
    guide[0, 1] = guide[1] = 0
    sources = default_iva()(mixture, guide=guide)
    assert error(sources[0], images[0].flip(0)) < 0.1
    assert all(min(error(source, image) for source in sources[1]) < 0.1 for image in images[1])


def test_guided_sources_come_at_their_own_or_at_fixed_microphones():
    dry = torch.randn(3, 17, 300, dtype=torch.complex64) * (torch.rand(3, 1, 300) ** 3 + 0.02)
    mixing = torch.eye(3) + 0.2 * torch.rand(3, 3)
    images = mixing.T[..., None, None] * dry.unsqueeze(1)
    order, layer = [2, 0, 1], default_iva(ref_mic="own")
    guide = activity_of(dry)[order]
    assert error(layer(images.sum(0), guide=guide), images[order, order]) < 0.1
    fixed = adapted(default_iva(), n_src=None, ref_mic=0, microphones=[2, 1, 1])
    assert error(fixed(images.sum(0), guide=guide), images[order, [2, 1, 1]]) < 0.1
    fixed = adapted(layer, n_src=None, ref_mic="own", microphones=order)
    assert error(fixed(images.sum(0), guide=0 * guide), images[order, order]) < 0.1


def test_an_adapted_layer_shares_the_prior_and_leaves_the_original_alone():
    layer = FasterIVA(backend="tensor")
    other = adapted(layer, n_src=1, ref_mic=1)
    assert (other.n_src, other.ref_mic, other.backend, other.prior) == (1, 1, "tensor", layer.prior)
    assert adapted(layer, n_src=1, ref_mic=1, backend="reference").backend == "reference"
    assert (layer.n_src, layer.ref_mic, layer.backend) == (None, 0, "tensor")


@pytest.mark.parametrize(("bands", "blocks"), [(17, 60), (1, 20), (5, 120)])
def test_a_padded_item_with_a_guide_gives_what_it_gives_alone(bands, blocks, backend):
    mixture, guide = spectra(3, batch=(2,)), torch.rand(2, 1, bands, blocks)
    mixture[1, ..., 45:] = torch.nan
    guide[1, ..., blocks * 3 // 4 :] = torch.tensor([-1, torch.nan, 9, 9, 9]).repeat(blocks // 20)
    layer = AuxIVA(2, "ip2", backend=backend)
    sources = layer(mixture, [60, 45], guide=guide.requires_grad_())
    alone = layer(mixture[1, ..., :45], guide=guide[1, ..., : blocks * 3 // 4])
    assert error(sources[1, ..., :45], alone) < 1e-3
    (gradient,) = torch.autograd.grad(loss(sources), guide)
    assert gradient.isfinite().all()
    assert not gradient[1, ..., blocks * 3 // 4 :].any()


@pytest.mark.parametrize("kind", GUIDES)
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("layer", [FasterIVA, default_iva])
def test_a_guide_that_is_not_finite_spoils_its_own_item_visibly(kind, value, layer, backend):
    mixture, images = mixed_spectra(2, 33, batch=(2,))
    guide, layer = GUIDES[kind](images), layer(backend=backend)
    expected = layer(mixture, guide=guide, sample_rate=256)
    guide[0, 1, -1 if kind == "activity" else 1, 7] = value
    sources = layer(mixture, guide=guide, sample_rate=256)
    assert sources[0].isnan().all()
    assert error(sources[1], expected[1]) < 1e-5


def test_a_mask_learns_through_fasteriva_from_the_outputs_error_alone():
    variances = torch.rand(2, 9, 200) ** 4
    images = torch.randn(2, 9, 200, dtype=torch.complex64) * variances.sqrt()
    mixture = torch.stack([images.sum(0), images[0] * 0.5j - images[1] * 0.8])
    features = torch.stack([variances[0] / variances.sum(0), *torch.rand(3, 9, 200)], -1) - 0.5
    weights = torch.tensor([0.0, 1, -1, 1], requires_grad=True)
    optimiser, errors = torch.optim.Adam([weights], 0.2), []
    for _ in range(30):
        target = FasterIVA(2)(mixture, guide=(features @ weights).sigmoid()[None])[0]
        errors.append(error(target, images[0]))
        optimiser.zero_grad()
        (target - images[0]).norm().log().backward()
        optimiser.step()
    assert errors[0] > 0.4
    assert errors[-1] < 0.15


class Conditioned(nn.Module):
    """Its variance follows an embedding, and is smoothed over the iterations."""

    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(0.5))

    def forward(self, estimates, context, state):
        power = estimates.real.square() + estimates.imag.square()
        variance = (power.mean(-2, keepdim=True) + 0.1) * (self.gain * context[:, :, None]).exp()
        variance = variance if state is None else (variance + state["variance"]) / 2
        return 1 / variance, {"variance": variance}


class ConditionedOnPower(priors.Prior):
    def weigh(self, power, grid, state, context):
        variance = (power + 0.1) * (0.5 * context[:, :, None]).exp()
        variance = (variance + state[0]) / 2 if state else variance
        return 1 / variance, (variance,)


def side_inputs(name, dtype=torch.float32):
    shape = {"masks": (2, 2, 4, 30), "activity": (2, 1, 1, 10), "context": (2, 2, 30)}
    if name in shape:
        return torch.rand(shape[name], dtype=dtype) + 0.1
    return torch.randn(
        (2, 2, 9, 3) if name == "steering" else (2, 9, 2, 3), dtype=dtype.to_complex()
    )


def steered(name, value, mixture, **options):
    keyword = {"masks": "guide", "activity": "guide", "context": "context"}.get(name, "init")
    layer = AuxIVA(2, "ip2", n_src=2, prior=Conditioned() if name == "context" else None, **options)
    return layer(mixture, [30, 24], **{keyword: value})


SIDE_INPUTS = ["masks", "activity", "context", "steering", "demixing"]


@pytest.mark.parametrize("name", SIDE_INPUTS)
def test_gradients_match_finite_differences(name):
    inputs = side_inputs(name, torch.float64), spectra(3, 9, 30, (2,), torch.complex128)
    assert torch.autograd.gradcheck(
        lambda *x: loss(steered(name, *x)), [x.requires_grad_() for x in inputs], fast_mode=True
    )


@pytest.mark.parametrize("name", SIDE_INPUTS)
def test_every_backend_gives_the_same_gradients_under_checkpoint(name, backend):
    inputs = side_inputs(name).requires_grad_(), spectra(3, 9, 30, (2,)).requires_grad_()
    double = inputs[0], inputs[1].to(torch.complex128)
    expected = torch.autograd.grad(loss(steered(name, *double, backend="reference")), inputs)
    actual = loss(steered(name, *inputs, backend=backend, checkpoint=True))
    assert max(map(error, torch.autograd.grad(actual, inputs), expected)) < 1e-2


def test_a_plain_module_gets_context_and_state_as_a_subclass_of_prior_does():
    mixture, context = spectra(batch=(2, 3)), torch.randn(2, 3, 2, 60)
    plain, subclass = (
        AuxIVA(3, prior=prior(), grad_iters=1).solve(mixture, context=context)
        for prior in (Conditioned, ConditionedOnPower)
    )
    assert error(plain.sources, subclass.sources) < 1e-4
    assert error(plain.cost, subclass.cost) < 1e-4
    alone = AuxIVA(3, prior=Conditioned())(mixture[1, 2], context=context[1, 2])
    assert error(alone, plain.sources[1, 2]) < 1e-4


def test_state_starts_afresh_in_every_stage_and_call():
    seen = []

    def prior(estimates, state=0):
        seen.append(state)
        return priors.Gauss()(estimates), state + 1

    layer = IVA([Stage("ip", 3, prior), Stage("ip", 2, prior)])
    layer(spectra())
    layer(spectra())
    assert seen == [0, 1, 2, 0, 1] * 2


class Stored(SmallNet):
    def forward(self, estimates):
        return super().forward(estimates * self.side.exp())


def test_a_side_input_on_the_module_gives_the_right_gradient_under_checkpoint():
    prior, mixtures, sides = Stored(), spectra(batch=(2,)), torch.randn(2, 60, requires_grad=True)

    def gradient(checkpoint):
        layer, total = AuxIVA(2, "ip2", prior=prior, checkpoint=checkpoint), 0
        for mixture, prior.side in zip(mixtures, sides, strict=True):
            total = total + loss(layer(mixture))
        parts = torch.autograd.grad(total, [sides, *prior.parameters()])
        assert torch.equal(prior.side, sides[1])
        return torch.cat([part.flatten() for part in parts])

    assert error(gradient(True), gradient(False)) < 1e-5


def test_running_statistics_move_once_under_checkpoint():
    def trained(checkpoint):
        torch.manual_seed(0)
        net = SmallNet()
        net.layers.insert(1, nn.BatchNorm2d(4))
        loss(AuxIVA(3, prior=net, checkpoint=checkpoint)(spectra())).backward()
        return [*net.buffers(), net.layers[0].weight.grad]

    assert max(map(error, trained(True), trained(False))) < 1e-4


@pytest.mark.parametrize("size", [(5, 7), (17, 60), (40, 133), (9, 61)])
def test_a_guide_is_resampled_by_adaptive_pooling(size):
    guide, mixture = torch.rand(2, *size), spectra()
    pooled = nn.functional.adaptive_avg_pool2d(guide, (17, 60))
    assert error(AuxIVA(1)(mixture, guide=guide), AuxIVA(1)(mixture, guide=pooled)) < 1e-4


@pytest.mark.parametrize("reverb", ["ignore", "keep"])
def test_a_very_short_or_mono_item_does_not_fail_its_batch(reverb):
    layer = torchiva.Separator(16000, n_fft=256, reverb=reverb)
    batch, lengths = waveform(3, batch=(3,)).requires_grad_(), [4000, 9, 4000]
    sources = layer(batch, lengths, channels=torch.arange(3) < torch.tensor([[3], [3], [1]]))
    assert error(sources[0], layer(batch[0])) < 1e-3
    assert error(sources[1, :, :9].sum(0), batch[1, 0, :9]) < 1e-3
    assert error(sources[2, 0], batch[2, 0]) < 1e-3
    assert torch.autograd.grad(loss(sources), batch)[0].isfinite().all()


def test_a_side_input_that_changed_in_a_closure_is_refused_under_checkpoint():
    net, side = SmallNet(), torch.rand(60)
    sources = AuxIVA(2, prior=lambda estimates: net(estimates * side), checkpoint=True)(spectra())
    side = torch.rand(60)
    with pytest.raises(RuntimeError, match="pass that as context="):
        loss(sources).backward()


def plane_waves(positions, azimuths, n_fft=128):
    """A mixture and its sources. Each is delayed in time, by the distance to a point far away."""
    dry = (
        torch.randn(len(azimuths), 24000)
        * torch.rand(len(azimuths), 60).repeat_interleave(400, 1) ** 3
    )
    angles = torch.tensor(azimuths, dtype=torch.float64)
    far = 1e4 * torch.stack([angles.cos(), angles.sin()], -1)
    distances = torch.cdist(far, torch.tensor(positions, dtype=torch.float64))
    delays = ((distances - distances[:, :1]) / 343 * 16000).float()
    shifts = torch.exp(-2j * math.pi * torch.fft.rfftfreq(24000) * delays[..., None])
    images = torch.fft.irfft(torch.fft.rfft(dry).unsqueeze(1) * shifts)
    signals = torch.cat([images.sum(0) + 1e-3 * torch.randn(len(positions), 24000), dry])
    found = torch.stft(signals, n_fft, window=torch.hann_window(n_fft), return_complex=True)
    return found[: len(positions)], found[len(positions) :]


def test_steering_vectors_start_each_output_on_its_direction(backend):
    mixture, dry = plane_waves(CIRCLE, [0.7, -2.0])
    layer = AuxIVA(1, n_src=2, sort=True, backend=backend)
    for order in ([0, 1], [1, 0]):
        vectors = steering_vectors(CIRCLE, torch.tensor([0.7, -2.0])[order], 128, 16000)
        assert error(layer(mixture, init=vectors)[:, 2:], dry[order, 2:]) < 0.15
        assert error(default_iva(n_src=2)(mixture, init=vectors[:1]), dry[order]) < 0.2


def test_a_source_overhead_reaches_a_level_array_at_once_and_a_higher_microphone_first():
    positions = [[0, 0, 0], [0.1, 0.2, 0], [0, 0, 0.343]]
    vectors = steering_vectors(positions, 1.0, 8, 2000, elevation=math.pi / 2)
    assert error(vectors[0, 1], torch.tensor([1, 1, 1j])) < 1e-5


@pytest.mark.parametrize(
    ("positions", "azimuths"),
    [(CIRCLE, [0.7, -2.0]), (CIRCLE, [3.135, -0.004]), ([[0, 0], [0.04, 0.03]], [1.2, 2.9])],
)
def test_directions_of_arrival_are_found(positions, azimuths):
    mixture, dry = plane_waves(positions, azimuths)
    mixture = mixture.expand(2, -1, -1, -1).requires_grad_()
    guide = masks_of(torch.stack([dry, dry.flip(0)]))
    found = directions_of_arrival(AuxIVA(3).solve(mixture, guide=guide), positions, 16000)
    assert (found - torch.tensor([azimuths, azimuths[::-1]])).abs().max() < 0.005
    (gradient,) = torch.autograd.grad(found.sum(), mixture)
    assert gradient.isfinite().all()
    assert gradient.any()


def test_demixing_matrices_start_a_solve_at_any_scale(backend):
    mixture, layer = spectra(3, batch=(2,)), FasterIVA(2, update="pairwise", backend=backend)
    first = layer.solve(mixture)
    scaled = first.demixing * (torch.rand(2, 17, 3, 1) + 0.01) * 1e3
    assert error(layer(mixture, init=scaled), layer(mixture, init=first)) < 5e-3


@pytest.mark.parametrize("edit", ["in place", "rebound", "pickled"])
def test_an_edited_demixing_is_where_a_solve_starts(edit):
    mixture = spectra(batch=(2,))
    solution = AuxIVA(5).solve(mixture)
    expected = torch.stack([solution.sources[0].flip(0), solution.sources[1]])
    if edit == "rebound":
        solution.demixing = solution.demixing.clone()
    elif edit == "pickled":
        solution = pickle.loads(pickle.dumps(solution))
    solution.demixing[0] = solution.demixing[0].flip(-2)
    assert error(AuxIVA(0)(mixture, init=solution), expected) < 1e-3


CHANNELS = torch.tensor([[1, 1, 1, 1], [1, 1, 0, 0], [0, 1, 1, 1], [1, 0, 0, 1]]).bool()


@pytest.fixture(params=["read", "unread"])
def either_mask(request, monkeypatch):
    """As if the mask of channels lay on the host, and on an accelerator."""
    if request.param == "unread":
        monkeypatch.setattr("torchiva.iva.subarrays.is_readable", lambda tensor: False)


def padded_channels():
    mixture = spectra(4, batch=(4,))
    mixture[~CHANNELS] = torch.nan
    return mixture


@pytest.mark.usefixtures("either_mask")
@pytest.mark.parametrize("options", [{}, {"n_src": 2, "ref_mic": 1}, {"ref_mic": "own"}], ids=str)
def test_each_array_of_a_batch_gives_what_it_gives_alone(options):
    mixture, lengths = padded_channels().requires_grad_(), [60, 50, 40, 60]
    layer = torchiva.HybridIVA(3, **options)
    solution = layer.solve(mixture, lengths, channels=CHANNELS)
    sources = layer(mixture, lengths, channels=CHANNELS)
    again = layer(mixture, lengths, init=solution, channels=CHANNELS)
    (gradient,) = torch.autograd.grad((sources.abs() + again.abs()).sum(), mixture)
    assert not gradient[~CHANNELS].any()
    for k, (valid, length) in enumerate(zip(CHANNELS, lengths, strict=True)):
        item = mixture[k, valid]
        alone = layer.solve(item, length)
        resumed, n = layer(item, length, init=alone), len(alone.sources)
        expected = torch.autograd.grad((alone.sources.abs() + resumed.abs()).sum(), item)[0]
        assert error(sources[k, :n], alone.sources) < 1e-4
        assert not sources[k, n:].any()
        assert error(again[k, :n], resumed) < 1e-4
        assert error(gradient[k, valid], expected) < 1e-2
        assert error(solution.demixing[k, :, :n][..., valid], alone.demixing) < 1e-4
        assert error(solution.mixing[k][:, valid, :n], alone.mixing) < 1e-4
        assert error(solution.images[k, :n][:, valid], alone.images) < 1e-4
        assert error(solution.cost[k], alone.cost) < 1e-4
        assert solution.switched_at[k] == alone.switched_at


@pytest.mark.usefixtures("either_mask")
def test_channels_go_with_every_other_side_input(backend):
    mixture, layer = padded_channels(), AuxIVA(2, prior=Conditioned(), backend=backend)
    guide, context = torch.rand(4, 1, 5, 20), torch.randn(4, 2, 60)
    vectors = steering_vectors(CIRCLE, 6 * torch.rand(4, 1), 32, 16000)
    sources = layer(mixture, guide=guide, context=context, init=vectors, channels=CHANNELS)
    for k, valid in enumerate(CHANNELS):
        side = {"guide": guide[k], "context": context[k], "init": vectors[k][..., valid]}
        assert error(sources[k], layer(mixture[k, valid], **side)) < 1e-3


REFUSALS = {
    "guide holds negative": lambda x: AuxIVA()(x, guide=torch.randn(2, 2, 1, 9)),
    "guide must be a real": lambda x: AuxIVA()(x, guide=x),
    "unsqueeze": lambda x: AuxIVA()(x, guide=torch.rand(2, 2, 9)),
    "the 3 microphones": lambda x: AuxIVA()(x, guide=torch.rand(2, 4, 1, 9)),
    "more than n_src=1": lambda x: AuxIVA(n_src=1)(x, guide=torch.rand(2, 2, 1, 9)),
    "No prior of this layer": lambda x: AuxIVA()(x, context=torch.rand(2, 5)),
    "context must start": lambda x: AuxIVA(prior=Conditioned())(x, context=torch.rand(3, 60)),
    "named `state`": lambda x: AuxIVA(prior=lambda y: (y.abs(), None))(x),
    "negative weights": lambda x: AuxIVA(prior=lambda y: y.abs().log())(x),
    "or steering vectors": lambda x: AuxIVA()(x, init=torch.ones(2, 3, 17)),
    "init must be": lambda x: AuxIVA()(x, init=[1, 2]),
    "mask of booleans": lambda x: AuxIVA()(x, channels=[3, 2]),
    "channels must have the shape": lambda x: AuxIVA()(x, channels=[True, True]),
    "leaves an item 1": lambda x: AuxIVA()(x, channels=[True, False, False]),
    "this call needs 3": lambda x: AuxIVA(ref_mic=2)(x, channels=[True, True, False]),
    "pass the whole batch": lambda x: torch.vmap(AuxIVA())(x),
    "coordinates first": lambda x: steering_vectors(torch.rand(3, 4), 0.0, 32, 16000),
    "holds 4 microphones": lambda x: directions_of_arrival(AuxIVA(1).solve(x), CIRCLE, 16000),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_wrong_side_inputs_are_refused(message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        REFUSALS[message](spectra(3, batch=(2,)))


def test_weights_may_be_negative_in_the_padding():
    def prior(estimates):
        power = estimates.abs().square().mean(-2, keepdim=True)
        return torch.where(power > 0, 1 / (power + 0.1), -1)

    mixture, layer = spectra(), AuxIVA(2, prior=prior)
    assert error(layer(mixture, 40)[..., :40], layer(mixture[..., :40])) < 1e-4
