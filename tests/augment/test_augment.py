import copy
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchiva
from tests.helpers import degenerate_waveforms, error, waveform
from torchiva import IVA, Stage
from torchiva.augment import Remix, Separate
from torchiva.priors import Gauss

RATE = 16000
SHORT = {"n_fft": 128}
both = pytest.mark.parametrize("kind", [Remix, Separate])


def talker_images(n_items=1, n_src=2, n_mics=2, n_samples=12000):
    """True images (items, sources, mics, samples), loudest first, each with its own delays."""
    envelopes = torch.rand(n_items, n_src, n_samples // 400) ** 4 + 0.01
    dry = envelopes.repeat_interleave(400, -1) * torch.randn(n_items, n_src, n_samples)
    dry = dry / dry.std(-1, keepdim=True) * 0.7 ** torch.arange(n_src)[:, None]

    def heard(source, mic):
        level = 1.0 if mic == 0 else (0.4, -0.9, 1.3)[(source + mic) % 3]
        return level * dry[:, source].roll(mic * (source - 1), -1)

    rows = [torch.stack([heard(s, m) for m in range(n_mics)], 1) for s in range(n_src)]
    return torch.stack(rows, 1)


def as_numbered(images, remix, clips, lengths=None):
    """The true images, in the order in which the module's separator finds them."""
    sources = remix.separator(clips, lengths).cpu()
    order = torch.cdist(sources, images[:, :, 0]).argmin(-1)
    return images.take_along_dim(order[..., None, None], dim=1)


def mixed(images, gain_db):
    return (images * 10 ** (gain_db[..., None, None] / 20)).sum(-3)


def seeded(seed):
    return torch.Generator().manual_seed(seed)


@pytest.mark.parametrize(("n_src", "n_mics"), [(2, 2), (3, 3), (2, 4)])
def test_remix_scales_the_true_images_at_every_microphone(n_src, n_mics, backend, device):
    images = talker_images(3, n_src, n_mics)
    clips = images.sum(1) + 1e-3 * torch.randn_like(images[:, 0])
    options = {"n_src": n_src, "backend": backend}
    if n_src < n_mics:  # Without a room, the banded prior overfits on the spare microphones.
        stages = [Stage("pairwise", 4, Gauss()), Stage("ip2", 5, Gauss(), normalize=True)]
        options = {"iva": IVA(stages, start="principal", **options)}
        options |= {"hop_length": SHORT["n_fft"] // 2, "window": torch.signal.windows.cosine}
    remix = Remix(RATE, p=1, gain_db=(-12, 12), **options, **SHORT).to(device)
    output, draws = remix(clips.to(device), return_draws=True)
    expected = mixed(as_numbered(images, remix, clips.to(device)), draws.gain_db)
    assert output.device.type == device.type
    assert error(clips, expected) > 0.3
    assert max(error(output[:, mic], expected[:, mic]) for mic in range(n_mics)) < 0.06


def test_remix_agrees_with_the_images_of_its_own_separator(scene):
    clip = scene().mixture[:, :64000]
    remix = Remix(RATE, p=1)
    output, draws = remix(clip, return_draws=True)
    stft = remix.separator.stft
    images = stft.inverse(remix.separator.iva.solve(stft(clip)).images, clip.shape[-1])
    assert error(output, mixed(images, draws.gain_db)) < 1e-3


def test_the_light_recipe_turns_a_talker_down_in_a_real_room(scene):
    clip, talkers = scene().mixture[:, :64000], scene().references[:, :64000]
    rest = Remix(RATE, p=1, gain_db=(0, 0), p_drop=1)(clip)[0]
    shares = torch.linalg.lstsq(talkers.T, rest[:, None]).solution.abs()
    assert shares.min() < 0.25
    assert shares.max() > 0.75


@pytest.mark.parametrize(("rate", "n_fft"), [(8000, 2048), (16000, 4096), (48000, 12288)])
def test_the_light_frame_lasts_256_ms_at_every_rate(rate, n_fft):
    stft = Remix(rate).separator.stft
    assert (stft.n_fft, stft.hop_length) == (n_fft, n_fft // 2)


def test_a_prior_runs_as_it_does_in_a_separator():
    clip, prior = waveform(2, 32000), torchiva.priors.GeneralizedGauss()
    output, draws = Remix(RATE, p=1, prior=prior)(clip, return_draws=True)
    sources = torchiva.Separator(RATE, prior=prior)(clip)
    assert error(output[:1], mixed(sources[:, None], draws.gain_db)) < 1e-3


@pytest.mark.parametrize("n_src", [None, 1, 2])
def test_zero_db_returns_the_input_with_its_background(n_src):
    clips = waveform(4, batch=(2,))
    remix = Remix(RATE, p=1, gain_db=(0, 0), n_src=n_src, **SHORT)
    output, draws = remix(clips, return_draws=True)
    assert draws.applied.all()
    assert error(output, clips) < 1e-6


@given(
    n_mics=st.integers(2, 4),
    n_samples=st.integers(500, 3000),
    gain_db=st.floats(-20, 20),
    level=st.sampled_from([1e-9, 1.0, 32768.0]),
)
def test_equal_gains_scale_the_whole_clip(n_mics, n_samples, gain_db, level):
    torch.manual_seed(n_samples)
    clip = level * waveform(n_mics, n_samples)
    output = Remix(RATE, p=1, gain_db=(gain_db, gain_db), **SHORT)(clip)
    assert error(output, clip * 10 ** (gain_db / 20)) < 1e-3


def test_a_dropped_source_is_gone_and_the_other_stays():
    images = talker_images(6)
    clips, remix = images.sum(1), Remix(RATE, p=1, p_drop=1, **SHORT)
    output, draws = remix(clips, return_draws=True)
    images = as_numbered(images, remix, clips)
    assert set(draws.dropped.tolist()) == {0, 1}
    assert torch.equal(draws.gain_db == -math.inf, draws.dropped[:, None] == torch.arange(2))
    assert error(output, mixed(images, draws.gain_db)) < 0.06


def test_a_swap_brings_the_donors_source_as_far_as_both_items_reach():
    lengths = torch.tensor([12000, 9000, 10500, 12000, 11000])
    valid = (torch.arange(12000) < lengths[:, None])[:, None, None]
    images = talker_images(5) * valid
    images[3] = 0
    remix = Remix(RATE, p=1, p_swap=1, p_drop=0.5, **SHORT)
    output, draws = remix(images.sum(1), lengths, return_draws=True)
    assert sorted(draws.donor.tolist()) == [-1, 0, 1, 2, 4]
    assert not (draws.donor == torch.arange(5)).any()
    images = as_numbered(images, remix, images.sum(1), lengths)
    traded = images.clone()
    for item in (0, 1, 2, 4):
        donor = draws.donor[item]
        assert draws.swapped[item] != draws.dropped[item]
        traded[item, draws.swapped[item]] = images[donor, draws.swapped[donor]]
    assert error(output, mixed(traded * valid, draws.gain_db)) < 0.06
    assert not (output * ~valid[:, 0]).any()


def test_swaps_at_zero_db_keep_the_sum_of_a_batch_of_long_clips():
    clips = waveform(2, 150000, batch=(3,))
    output = Remix(RATE, p=1, p_swap=1, gain_db=(0, 0))(clips)
    assert error(output, clips) > 0.3
    assert error(output.sum(0), clips.sum(0)) < 1e-5


def test_a_lone_item_has_nobody_to_swap_with():
    clip = waveform()
    output, draws = Remix(RATE, p=1, p_swap=1, gain_db=(0, 0), **SHORT)(clip, return_draws=True)
    assert (draws.swapped, draws.donor) == (-1, -1)
    assert error(output, clip) < 1e-6


def test_draws_follow_the_probabilities_and_the_range():
    remix = Remix(
        RATE, torchiva.FasterIVA(0), p=0.6, gain_db=(-2, 6), p_drop=0.2, p_swap=0.7, n_fft=8
    )
    _, draws = remix(torch.randn(3000, 2, 32), return_draws=True)
    done = draws.applied
    assert done.float().mean() == pytest.approx(0.6, abs=0.04)
    assert (draws.dropped[done] >= 0).float().mean() == pytest.approx(0.2, abs=0.04)
    assert (draws.swapped[done] >= 0).float().mean() == pytest.approx(0.7, abs=0.04)
    gains = draws.gain_db[done][draws.gain_db[done].isfinite()]
    quantiles = gains.quantile(torch.linspace(0, 1, 5))
    assert quantiles.tolist() == pytest.approx([-2, 0, 2, 4, 6], abs=0.3)
    assert not draws.gain_db[~done].any()
    assert (torch.stack([draws.dropped, draws.swapped, draws.donor])[:, ~done] == -1).all()


def test_separate_gives_what_a_separator_gives(device):
    clips, lengths = talker_images(2).sum(1).to(device), [12000, 9000]
    expected = torchiva.Separator(RATE, **SHORT)(clips, lengths)
    assert error(Separate(RATE, **SHORT)(clips, lengths), expected) < 1e-4


@pytest.mark.parametrize(("source", "kept"), [(0, {0}), (1, {1}), ("random", {0, 1})])
def test_separate_keeps_the_source_that_it_reports(source, kept):
    images = talker_images(6)
    output, draws = Separate(RATE, source=source, **SHORT)(images.sum(1), return_draws=True)
    assert set(draws.source.tolist()) == kept
    assert error(output, images[torch.arange(6), draws.source, :1]) < 0.06


@pytest.mark.parametrize(
    ("options", "mics"), [({}, [0, 1, 2]), ({"n_src": 2}, [2, 0]), ({"source": "random"}, [2])]
)
def test_separate_has_one_shape_whether_it_separates_or_not(options, mics):
    clips = waveform(3, batch=(6,))
    separate = Separate(RATE, p=0.5, ref_mic=2, generator=seeded(0), **options, **SHORT)
    output, draws = separate(clips, return_draws=True)
    assert 0 < draws.applied.sum() < 6
    assert torch.equal(output[~draws.applied], clips[~draws.applied][:, mics])
    assert (draws.source[~draws.applied] == -1).all()
    assert torch.equal(separate.eval()(clips), clips[:, mics])


@both
def test_eval_is_the_identity_and_draws_nothing(kind):
    clips, generator = waveform(batch=(2,)), seeded(1)
    before = torch.get_rng_state()
    for module in (kind(RATE, p=1), kind(RATE, p=1, generator=generator)):
        output, draws = module.eval()(clips, return_draws=True)
        assert output is clips
        assert not draws.applied.any()
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(generator.get_state(), seeded(1).get_state())


@both
@pytest.mark.parametrize("p", [0, 0.5])
def test_skipped_items_are_not_transformed_or_touched(kind, p):
    clips, seen = waveform(batch=(8,)), []
    module, original = kind(RATE, p=p, generator=seeded(0), **SHORT), clips.clone()
    module.separator.stft.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs[0]))
    output, draws = module(clips, return_draws=True)
    assert torch.equal(clips, original)
    assert torch.equal((output != clips).flatten(1).any(1), draws.applied)
    assert len(seen) == draws.applied.sum() < 8
    assert all(map(torch.equal, seen, clips[draws.applied]))


@both
def test_padding_does_not_affect_the_result(kind):
    clips, lengths = talker_images(2).sum(1), [12000, 7777]
    alone = clips[:, :, :7777].clone()
    clips[1, :, 7777:] = math.nan
    padded = kind(RATE, p=1, generator=seeded(0), **SHORT)(clips, lengths=lengths)
    expected = kind(RATE, p=1, generator=seeded(0), **SHORT)(alone)
    assert error(padded[1, :, :7777], expected[1]) < 1e-3
    padding = padded[1, :, 7777:]
    assert padding.isnan().all() if kind is Remix else not padding.any()


@both
@pytest.mark.parametrize("n_mics", [2, 3])
def test_clips_that_cannot_be_separated_pass_unchanged(kind, n_mics):
    odd = degenerate_waveforms(n_mics)
    names = ["silence", "dead microphone", "dead reference", "dual mono", "scaled copy"]
    clips = [odd[name] for name in (*names, "inverted copy", "constant")]
    clips.append((odd["scaled copy"] * 8000).round() / 32768)
    for value in (math.nan, math.inf):
        clips.append(waveform(n_mics).index_fill(1, torch.tensor([70]), value))
    clips = torch.stack([*clips, *waveform(n_mics, batch=(3,))])
    lengths = [4000] * (len(clips) - 3) + [0, 5, 4000]
    options = {"p_drop": 1, "p_swap": 1} if kind is Remix else {}
    output, draws = kind(RATE, p=1, **options, **SHORT)(clips, lengths, return_draws=True)
    assert draws.applied.nonzero().tolist() == [[len(clips) - 1]]
    torch.testing.assert_close(output[:-1], clips[:-1], rtol=0, atol=0, equal_nan=True)
    assert output[-1].isfinite().all()
    assert error(output[-1], clips[-1]) > 0.01


def test_a_long_panned_mono_clip_is_recognised():
    clip = waveform(2, 40000)[:1].repeat(1, 200) * torch.tensor([[1.0], [0.37]])
    assert Remix(RATE, p=1)(clip) is clip


@both
def test_a_batch_too_short_to_separate_passes(kind):
    clips = torch.randn(3, 2, 100)
    assert torch.equal(kind(RATE, p=1)(clips), clips)


@pytest.mark.parametrize("n_mics", [2, 3])
@pytest.mark.parametrize("n_fft", [128, 1024, 4096])
def test_odd_clips_stay_near_the_range_of_the_gains(n_mics, n_fft, backend):
    clips = torch.stack(list(degenerate_waveforms(n_mics).values()))
    output = Remix(RATE, p=1, n_fft=n_fft, backend=backend)(clips)
    before, after = clips.flatten(1).norm(dim=1), output.flatten(1).norm(dim=1)
    assert ((0.4 * before <= after) & (after <= 2.5 * before)).all()


def test_a_dead_spare_microphone_does_not_stop_a_remix():
    images = talker_images(1, 2, 3)
    images[:, :, 1] = 0
    clips, remix = images.sum(1), Remix(RATE, p=1, n_src=2, **SHORT)
    output, draws = remix(clips, return_draws=True)
    images = as_numbered(images, remix, clips)
    assert draws.applied.all()
    assert error(output, mixed(images, draws.gain_db)) < 0.06


@pytest.mark.parametrize(
    ("kind", "options"), [(Remix, {"p_drop": 0.3, "p_swap": 0.5}), (Separate, {"source": "random"})]
)
def test_seeds_repeat_a_run_and_a_generator_stands_alone(kind, options):
    clips = waveform(batch=(6,))

    def two_calls(seed, generator=None):
        torch.manual_seed(seed)
        module = kind(RATE, p=0.8, generator=generator, **options, **SHORT)
        return torch.stack([module(clips), module(clips)])

    first = two_calls(1)
    assert not torch.equal(first[0], first[1])
    assert torch.equal(two_calls(1), first)
    assert not torch.equal(two_calls(2), first)
    assert torch.equal(two_calls(1, seeded(5)), two_calls(2, seeded(5)))
    assert torch.equal(torch.get_rng_state(), seeded(2).get_state())


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda module: pickle.loads(pickle.dumps(module))]
)
def test_a_copy_goes_on_from_the_same_draws(clone):
    clip, remix = waveform(), Remix(RATE, p=1, generator=seeded(3), **SHORT)
    remix(clip)
    assert torch.equal(clone(remix)(clip), remix(clip))


@both
@pytest.mark.parametrize("batch", [(), (1,), (2, 3)])
def test_any_batch_shape(kind, batch):
    clips = waveform(batch=batch)
    output, draws = kind(RATE, p=1, generator=seeded(0), **SHORT)(clips, return_draws=True)
    flat = kind(RATE, p=1, generator=seeded(0), **SHORT)(clips.reshape(-1, 2, 4000))
    assert torch.equal(output, flat.reshape(clips.shape))
    assert all(part.shape[: len(batch)] == batch for part in draws)
    assert draws.applied.shape == batch


@both
@pytest.mark.parametrize(
    ("convert", "dtype"),
    [
        (torch.Tensor.double, torch.float64),
        (torch.Tensor.bfloat16, torch.bfloat16),
        (torch.Tensor.short, torch.float32),
        (lambda clip: clip.numpy(), np.float32),
        (lambda clip: np.asfortranarray(clip.numpy(), np.float64), np.float64),
        (lambda clip: clip.numpy().astype(">i2"), np.float32),
    ],
)
def test_types_are_kept_and_integers_become_float(kind, convert, dtype):
    clip = (talker_images().sum(1)[0] * 20).round()
    output = kind(RATE, p=1, generator=seeded(0), **SHORT)(convert(clip))
    assert output.dtype == dtype
    assert error(output, kind(RATE, p=1, generator=seeded(0), **SHORT)(clip)) < 0.02


@both
def test_autocast_changes_nothing(kind):
    clips = waveform(batch=(2,))
    with torch.autocast("cpu", torch.bfloat16):
        output = kind(RATE, p=1, generator=seeded(0), **SHORT)(clips)
    assert error(output, kind(RATE, p=1, generator=seeded(0), **SHORT)(clips)) < 1e-5


@pytest.mark.slow
def test_a_compiled_model_gives_the_same_and_still_screens():
    clips = waveform(batch=(3,))
    clips[1, 1] = clips[1, 0]

    def model():
        return torch.nn.Sequential(Remix(RATE, p=1, generator=seeded(0), **SHORT), torch.nn.Tanh())

    assert torch.equal(torch.compile(model(), backend="eager")(clips), model()(clips))


def test_gradients_flow_through_fixed_filters():
    clips = waveform(batch=(2,)).requires_grad_()
    weights = torch.randn(2, 1, 4000)
    remixed = Remix(RATE, p=1, gain_db=(20, 20), **SHORT)(clips)
    (gradient,) = torch.autograd.grad((remixed * weights).sum(), clips)
    assert error(gradient, 10 * weights.expand_as(clips)) < 1e-3
    (gradient,) = torch.autograd.grad((Separate(RATE, **SHORT)(clips) * weights).sum(), clips)
    assert error(gradient, weights * torch.tensor([[1.0], [0.0]])) < 1e-3


@pytest.mark.parametrize(
    ("kind", "options", "channels"),
    [(Remix, {"p_drop": 0.5, "p_swap": 1}, 2), (Separate, {"source": "random"}, 1)],
)
def test_the_audio_never_leaves_its_device(kind, options, channels):
    # A meta tensor fails any attempt to read it or to mix it with one on the host.
    clips = torch.empty(6, 2, 4000, device="meta")
    module = kind(RATE, torchiva.FasterIVA(1), p=0.8, **options, **SHORT)
    output = module(clips, [4000, 3000] * 3)
    assert (output.device.type, output.shape) == ("meta", (6, channels, 4000))


def test_a_bare_second_number_is_the_sample_rate_and_never_a_length():
    clip, remix = waveform(2, 20000).numpy(), Remix(RATE, p=1, gain_db=(20, 20), **SHORT)
    assert error(remix(clip, RATE), 10 * clip) < 1e-3
    assert error(remix(clip, sample_rate=RATE), 10 * clip) < 1e-3
    assert np.array_equal(remix(clip, lengths=RATE)[:, RATE:], clip[:, RATE:])


@pytest.mark.parametrize(
    ("call", "failure", "words"),
    [
        (lambda: Remix(RATE, p=1.5), ValueError, "p is a probability"),
        (lambda: Remix(RATE, p_drop="often"), TypeError, "p_drop must be a number"),
        (lambda: Remix(RATE, p_swap=math.nan), ValueError, "p_swap is a probability"),
        (lambda: Remix(RATE, gain_db=6), TypeError, "two numbers"),
        (lambda: Remix(RATE, gain_db=(6, -6)), ValueError, "lowest gain first"),
        (lambda: Remix(RATE, gain_db=(-math.inf, 0)), ValueError, "use p_drop"),
        (lambda: Remix(RATE, generator=7), TypeError, "manual_seed"),
        (lambda: Remix(RATE, torch.nn.Identity()), TypeError, "iva must be a layer"),
        (lambda: Remix(RATE, torchiva.AuxIVA(), n_src=2), ValueError, "give them to that layer"),
        (lambda: Remix(0), ValueError, "sample_rate must be positive"),
        (lambda: Separate(RATE, source="best"), ValueError, "'random' or an index"),
        (lambda: Separate(RATE, source=-1), ValueError, "source must be at least 0"),
        (lambda: Separate(RATE, p=0, source=2)(waveform()), ValueError, "Choose from 0 to 1"),
        (lambda: Remix(RATE, p=0, n_src=3)(waveform()), ValueError, "too few for n_src=3"),
        (lambda: Remix(RATE, p=0, ref_mic=2)(waveform()), ValueError, "ref_mic=2"),
        (lambda: Remix(RATE, p=0)(torch.zeros(4, 1, 4000)), ValueError, "mono"),
        (lambda: Remix(RATE, p=0)(waveform().T.numpy()), ValueError, "Transpose"),
        (lambda: Remix(RATE, p=0)(waveform(), 8000), ValueError, "is for 16000 Hz"),
        (lambda: Remix(RATE, p=0)(waveform(), sample_rate=8000), ValueError, "is for 16000 Hz"),
        (lambda: Remix(RATE, p=0)(waveform(), [4001]), ValueError, "one is 4001"),
        (lambda: Remix(RATE, p=0)(waveform(), [9], lengths=[9]), TypeError, "given twice"),
    ],
)
def test_mistakes_are_named_even_when_p_picks_nothing(call, failure, words):
    with pytest.raises(failure, match=words):
        call()
