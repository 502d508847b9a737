"""WPE, and the regression beneath it, against nara_wpe and NumPy's least squares."""

import numpy as np
import pytest
import torch
from helpers import VIEWS, degenerate_waveforms, error, input_gradient, spectra
from nara_wpe.wpe import wpe_v8

from torchiva import WPE
from torchiva.frontend.reverb.regression import Regression
from torchiva.frontend.stft import STFT


def echoing(n_mics=2, n_bins=19, n_frames=200, **options):
    direct = spectra(n_mics, n_bins, n_frames, **options)
    return direct + 0.5 * direct.roll(3, -1).flip(-3) + 0.3j * direct.roll(4, -1)


@pytest.mark.parametrize(("n_mics", "taps", "delay"), [(2, 10, 3), (3, 4, 1), (8, 2, 2)])
def test_it_is_nara_wpes(n_mics, taps, delay, every_build):
    mixture = echoing(n_mics)
    expected = wpe_v8(mixture.transpose(0, 1).cdouble().numpy(), taps, delay, 2).swapaxes(0, 1)
    plain = WPE(taps, delay, 2, smoothing=0, floor=1e-10, loading=1e-10, backend=every_build)
    assert error(expected, mixture) > 0.2
    assert error(plain(mixture), expected) < 2e-3


def test_one_microphone():
    mixture = echoing(1, dtype=torch.complex128)
    expected = wpe_v8(mixture[0, :, None].numpy(), 5, 2, 1)[:, 0]
    assert error(WPE(5, 2, 1, smoothing=0, floor=1e-12, loading=1e-12)(mixture)[0], expected) < 1e-4


@pytest.mark.parametrize("delay", [-2, 0, 1])
def test_a_split_is_least_squares_with_the_rest_shared_by_power(delay, every_build):
    mixture = echoing(4, 3, 70)
    regression = Regression(5, delay, n_iter=0, loading=1e-9, one_target=True, split=True)
    actual = regression(mixture, None, None, every_build)
    for f in range(3):
        *inputs, target = mixture[:, f].cdouble().numpy()
        design = np.array([[np.eye(70, k=-delay - k) @ x for k in range(5)] for x in inputs])
        taps = np.linalg.lstsq(design.reshape(15, 70).T, target, rcond=None)[0]
        terms = np.einsum("ck,ckt->ct", taps.reshape(3, 5), design)
        power = abs(inputs + terms) ** 2
        expected = inputs + terms + (target - terms.sum(0)) * power / power.sum(0)
        assert error(actual[:, f], expected) < 1e-4


def test_one_target_is_weighted_least_squares(every_build):
    mixture = echoing(3, 1, 70)
    regression = Regression(4, 0, n_iter=1, loading=1e-9, floor=0.1, one_target=True)
    *inputs, target = mixture[:, 0].cdouble().numpy()
    design = np.array([np.eye(70, k=-k) @ x for k in range(4) for x in inputs]).T
    root = (abs(target) ** 2 / np.mean(abs(target) ** 2) + 0.1) ** -0.5
    taps = np.linalg.lstsq(root[:, None] * design, root * target, rcond=None)[0]
    assert error(regression(mixture, None, None, every_build)[0, 0], target - design @ taps) < 1e-4


@pytest.mark.usefixtures("kernel")
@pytest.mark.parametrize("view", VIEWS)
def test_the_kernel_agrees_with_tensors_in_any_layout(view):
    mixture = VIEWS[view](echoing(3, batch=(2,)))
    results = [WPE(backend=name)(mixture, [200, 130]) for name in ("native", "tensor")]
    assert error(*results) < 1e-4


def test_padding_is_ignored(backend):
    batch, wpe = echoing(batch=(3,)), WPE(backend=backend)
    batch[1, ..., 111:] = batch[2, ..., 1:] = torch.nan
    together = wpe(batch, [200, 111, 1])
    for item, length in ((1, 111), (2, 1)):
        difference = error(together[item, ..., :length], wpe(batch[item, ..., :length]))
        assert difference <= (0 if backend == "native" else 1e-4)
        assert not together[item, ..., length:].any()


@pytest.mark.usefixtures("kernel")
def test_threads_change_no_bit():
    mixture, before, results = echoing(2, 257, 300), torch.get_num_threads(), []
    try:
        for n_threads in (1, 3):
            torch.set_num_threads(n_threads)
            results.append(WPE(backend="native")(mixture))
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*results)


@pytest.mark.parametrize("n_frames", [8, 30, 60, 120])
def test_a_short_clip_is_not_cancelled(n_frames):
    noise = torch.randn(4, 65, n_frames, dtype=torch.complex64)
    assert WPE(taps=10)(noise).norm() > 0.9 * noise.norm()


@pytest.mark.parametrize("level", [1e-25, 1e25])
def test_the_level_does_not_matter(level, backend):
    mixture, wpe = echoing(), WPE(backend=backend)
    assert error(wpe(level * mixture).cdouble() / level, wpe(mixture)) < 1e-4


@pytest.mark.parametrize("split", [False, True])
def test_gradients_match_finite_differences(split):
    regression = Regression(2, -1 if split else 1, 0 if split else 2, 1e-3, 0.1, 0.3, split, split)
    mixture = echoing(3, 2, 14, batch=(2,), dtype=torch.complex128).requires_grad_()
    counts = torch.tensor([14, 11]), torch.tensor([2, 1])
    assert torch.autograd.gradcheck(
        lambda x: regression(x, *counts, "tensor"), mixture, fast_mode=True
    )


def test_single_precision_gradients(backend):
    mixture = echoing(batch=(2,))
    expected = input_gradient(WPE(), mixture.cdouble(), [200, 150])
    assert error(input_gradient(WPE(backend=backend), mixture, [200, 150]), expected) < 1e-3


@pytest.mark.parametrize("backend", ["auto", "tensor"])
def test_degenerate_input_stays_finite(backend):
    signals = torch.stack([*degenerate_waveforms(3).values()])
    mixture = STFT(16000, 32, 16)(signals).requires_grad_()
    dry = WPE(4, backend=backend)(mixture)
    assert dry.isfinite().all()
    assert torch.autograd.grad(dry, mixture, torch.randn_like(dry))[0].isfinite().all()


@pytest.mark.parametrize(
    "option", [{"taps": 0}, {"delay": 0}, {"n_iter": 0}, {"smoothing": -1}, {"loading": 0}]
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        WPE(**option)
