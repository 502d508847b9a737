"""The network, and the speech prior that ships with it."""

import copy
from functools import partial
from statistics import fmean

import pytest
import torch
from helpers import LAYERS, degenerate_waveforms, error, slow, spectra, waveform
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode
from torchaudio.functional import resample

from benchmarks import noise
from benchmarks.common.scenes import load_suite
from benchmarks.common.scoring import gains
from torchiva import AuxIVA, FasterIVA, Separator, priors, separate
from torchiva.priors.storage import SPEECH_FILE
from torchiva.priors.warping import band_blocks, band_matrices


@pytest.fixture
def speech():
    return priors.speech()


@given(st.integers(2, 5000), st.sampled_from([8000, 11025, 16000, 44100, 96000]))
def test_bands_leave_no_gap_and_keep_a_flat_spectrum_flat(n_bins, sample_rate):
    bin_hz = sample_rate / 2 / (n_bins - 1)
    pool, spread = band_matrices(torch.arange(n_bins) * bin_hz, bin_hz, 96)
    centres = 300 * ((1 + 8000 / 300) ** (torch.arange(96) / 95) - 1)
    heard = centres < min(sample_rate / 2, 8000 - bin_hz)
    torch.testing.assert_close(pool.sum(0)[heard], torch.ones(96)[heard])
    torch.testing.assert_close(spread.sum(0), torch.ones(n_bins))


@given(st.integers(2, 5000), st.sampled_from([8000, 16000, 44100]), st.sampled_from([2, 8, 96]))
def test_the_blocks_hold_all_of_the_band_matrices(n_bins, sample_rate, n_bands):
    bin_hz = sample_rate / 2 / (n_bins - 1)
    _, spread = band_matrices(torch.arange(n_bins) * bin_hz, bin_hz, n_bands)
    sums = [spread[bands, bins].sum(0) for bins, bands in band_blocks(n_bins, bin_hz, n_bands)]
    torch.testing.assert_close(torch.cat(sums), torch.ones(n_bins))


def test_it_ships_small_frozen_and_without_drawing_random_numbers():
    before = torch.get_rng_state()
    prior = priors.speech()
    assert torch.equal(torch.get_rng_state(), before)
    assert SPEECH_FILE.stat().st_size < 3e6
    assert not prior.training
    assert not any(p.requires_grad for p in prior.parameters())


def test_it_leaves_the_spatial_part_to_the_kernel(speech, kernel):
    separator = Separator(16000, prior=speech)
    assert separator.iva.solve(spectra(n_bins=129)).backend == "native"


def test_it_sees_all_sources_of_an_item_and_treats_them_alike(speech):
    estimates = spectra(3, 257, batch=(2,))
    weights = speech(estimates)
    assert error(weights[1, [2, 0, 1]], speech(estimates[1, [2, 0, 1]])) < 1e-4
    assert error(weights[1, :2], speech(estimates[1, :2])) > 0.1


def test_unless_joint_it_sees_one_source_at_a_time():
    prior, estimates = priors.Neural(), spectra(3, 257, batch=(2,))
    assert error(prior(estimates)[1, 2], prior(estimates[1, 2:])[0]) < 1e-4


@pytest.mark.parametrize("n_fft", [256, 1024, 2048])
def test_the_network_runs_at_about_ten_frames_a_second(speech, n_fft):
    seen = []
    speech.spectrum.register_forward_hook(lambda _, inputs, __: seen.append(inputs[0].shape[1]))
    Separator(16000, FasterIVA(1, prior=speech), n_fft=n_fft)(waveform(2, 48000))
    assert 30 <= seen[0] <= 33


@pytest.mark.parametrize(("n_bins", "seen"), [(2049, [129, 129, 2049]), (513, [513] * 3)])
def test_early_iterations_see_bands_where_those_are_narrow(speech, n_bins, seen, monkeypatch):
    sizes, rate = [], speech.rate
    monkeypatch.setattr(speech, "rate", lambda x, *rest: sizes.append(x.shape[2]) or rate(x, *rest))
    FasterIVA(3, prior=speech)(spectra(2, n_bins, 20))
    assert sizes == seen


def test_a_state_dict_brings_its_kind_of_network_along(speech):
    prior, estimates = priors.Neural(), spectra(2, 257)
    prior.load_state_dict(speech.state_dict())
    assert torch.equal(prior(estimates), speech(estimates))


def test_the_gain_of_a_bin_does_not_matter(speech):
    estimates = spectra(2, 257)
    assert error(speech(estimates * (0.5 + 30 * torch.rand(257, 1))), speech(estimates)) < 1e-3


@pytest.mark.parametrize("level", [1e-9, 32768.0])
def test_the_input_level_does_not_matter(speech, level):
    signal = waveform(2, 16000)
    actual, expected = (separate(signal * s, 16000, prior=speech, n_fft=512) for s in (level, 1))
    assert error(actual / level, expected) < 1e-2


def test_a_padded_item_equals_itself_alone(speech, backend, device):
    iva = AuxIVA(3, update="ip2", prior=speech, backend=backend).to(device)
    batch = spectra(2, 129, 60, batch=(2,)).to(device)
    together = iva(batch, [60, 37])
    assert error(together[0], iva(batch[0])) < 2e-3
    assert error(together[1, ..., :37], iva(batch[1, ..., :37])) < 2e-3


@pytest.mark.parametrize("n_mics", [2, 3])
def test_degenerate_input_gives_finite_sources_and_gradients(speech, n_mics):
    signals = torch.stack(list(degenerate_waveforms(n_mics).values())).requires_grad_()
    iva = AuxIVA(2, update="ip2", prior=speech.requires_grad_())
    sources = Separator(16000, iva, n_fft=512)(signals)
    sources[:, 0].square().sum().backward()
    for values in (sources, signals.grad, *(p.grad for p in speech.parameters())):
        assert values.isfinite().all()


@pytest.mark.parametrize("n_src", [1, 2])
def test_its_gradient_matches_finite_differences(speech, n_src):
    estimates = spectra(n_src, 5, 6, dtype=torch.complex128).requires_grad_()
    assert torch.autograd.gradcheck(speech.double(), estimates, fast_mode=True)


def test_it_reads_no_value_and_makes_tensors_on_the_inputs_device(speech):
    separator = Separator(16000, prior=speech.requires_grad_(), n_fft=64).to("meta")
    signal = torch.empty(2, 2, 1000, device="meta")
    separator(signal, torch.empty(2, dtype=torch.int64, device="meta")).sum().backward()
    assert all(p.grad is not None for p in separator.parameters())


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="needs a CUDA build of torch")
def test_it_runs_on_fake_cuda_tensors():
    with FakeTensorMode(), torch.device("cuda"):
        prior = priors.Neural(joint=True).requires_grad_(False)
        estimates = torch.empty(2, 2, 65, 20, dtype=torch.complex64)
        lengths = torch.empty(2, dtype=torch.int64)
    with estimates.fake_mode:
        assert prior(estimates, lengths).device.type == "cuda"


@pytest.mark.slow
@pytest.mark.usefixtures("untraced_compiler")
def test_it_compiles_to_one_graph(speech):
    estimates, lengths = spectra(2, 65, 20, batch=(2,)), torch.tensor([20, 11])
    compiled = torch.compile(speech, fullgraph=True, backend="aot_eager")
    assert error(compiled(estimates, lengths), speech(estimates, lengths)) < 1e-5


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_low_precision_changes_the_weights_little(speech, dtype):
    estimates = spectra(2, 257, 30)
    expected = speech(estimates)
    with torch.autocast("cpu", dtype):
        under_autocast = speech(estimates)
    for weights in (under_autocast, copy.deepcopy(speech).to(dtype)(estimates)):
        assert weights.dtype == torch.float32
        assert (weights / expected).log().abs().mean() < 0.05


@pytest.mark.parametrize("size", ["n_bands", "width", "channels", "frame_seconds"])
def test_a_size_of_zero_is_refused(size):
    with pytest.raises(ValueError, match=size):
        priors.Neural(**{size: 0})


def test_the_separator_takes_the_priors_frame_unless_told_another():
    prior = priors.Neural(frame_seconds=0.128)
    assert Separator(16000, prior=prior).stft.n_fft == 2048
    assert Separator(8000, AuxIVA(prior=prior)).stft.n_fft == 1024
    assert Separator(16000, prior=prior, n_fft=512).stft.n_fft == 512


@pytest.mark.slow
def test_it_gains_a_decibel_over_the_blind_default(speech, data_dir):
    # Both run on the prior's frame, which by itself gains more than a decibel.
    n_fft = Separator(16000, prior=speech).stft.n_fft

    def gain(scene, prior):
        return gains(scene, separate(scene.mixture, 16000, prior=prior, n_fft=n_fft)).sdr

    leads = [
        fmean(gain(scene, speech) - gain(scene, None) for scene in load_suite(suite, data_dir)[::5])
        for suite in ("paper2", "paper3")
    ]
    assert fmean(leads) > 1
    assert min(leads) > 0.5


@pytest.mark.parametrize(
    ("suite", "least"), [("paper2", 12), slow("paper3", 12), slow("over2x4", 12)]
)
def test_the_papers_rule_alone_separates_well_with_it(speech, data_dir, suite, least):
    scenes = load_suite(suite, data_dir)[2::8]
    layer = Separator(16000, FasterIVA(prior=speech, n_src=scenes[0].n_src))
    found = [gains(scene, layer(scene.mixture)).sdr for scene in scenes]
    assert fmean(found) > least
    assert min(found) > 4


@pytest.mark.slow
def test_it_costs_nothing_when_noise_is_removed(speech, data_dir):
    scenes = noise.everyday(data_dir, "noisy1x2")[::2]
    blind, trained = (
        noise.gains(partial(noise.told, noise="remove", prior=prior), scenes).mean()
        for prior in (None, speech)
    )
    assert trained > blind - 0.2


@pytest.mark.slow
def test_alone_it_beats_the_laplace_prior(speech, data_dir):
    def gain(scene, method, prior):
        iva = LAYERS[method](10, prior=prior)
        return gains(scene, separate(scene.mixture, 16000, iva, n_fft=4096)).sdr

    leads = {name: 0.0 for name in LAYERS if name != "fixed_point"}
    # Scenes are outermost, as the scorer keeps only the last one's factors.
    for scene in load_suite("paper2", data_dir)[::5]:
        for method in leads:
            leads[method] += gain(scene, method, speech) - gain(scene, method, None)
    assert min(leads.values()) > 0, leads


def test_it_separates_under_the_fixed_point_rule_too(speech, scene):
    iva = LAYERS["fixed_point"](30, prior=speech)
    assert gains(scene(), separate(scene().mixture, 16000, iva, n_fft=4096)).sdr > 8


@pytest.mark.parametrize(
    ("sample_rate", "n_fft"), [(8000, None), (44100, None), (96000, None), (16000, 1000)]
)
def test_it_serves_other_rates_and_frames(speech, scene, sample_rate, n_fft):
    mixture = resample(scene().mixture, 16000, sample_rate)

    def gain(prior):
        sources = separate(mixture, sample_rate, prior=prior, n_fft=n_fft)
        return gains(scene(), resample(sources, sample_rate, 16000)).sdr

    assert gain(speech) > max(gain(None) - 0.5, 8)
