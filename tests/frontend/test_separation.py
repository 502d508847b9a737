"""``Separator``'s side inputs, its ``solve``, and the filters that this hands back."""

import numpy as np
import pytest
import torch
from helpers import error, spectra
from nara_wpe.wpe import build_y_tilde, get_correlations_v6
from rooms import RATE, images, sdr

from torchiva import WPE, AuxIVA, Separator
from torchiva.frontend.stft import STFT

REVERBS = ["ignore", "keep", "remove"]


def masks(parts):
    power = STFT(RATE, 512)(parts[:, 0]).abs().square()
    return power / (power.sum(0) + 1e-12)


@pytest.mark.parametrize("reverb", REVERBS)
@pytest.mark.parametrize("options", [{}, {"ref_mic": 1, "n_src": 2}, {"ref_mic": "own"}], ids=str)
def test_the_filters_are_linear_and_are_those_that_ran(reverb, options):
    parts, layer = images(3 if "n_src" in options else 2), Separator(RATE, reverb=reverb, **options)
    found = layer.solve(parts.sum(0))
    assert error(found.sources, layer(parts.sum(0))) < 1e-3
    assert error(found.apply(parts.sum(0)), found.sources) < 1e-3
    through = found.apply(parts)
    assert error(through.sum(0), found.sources) < 1e-3
    assert error(found.apply(parts, images=True).sum(0), found.images) < 1e-3
    assert error(found.apply(1e3 * parts[0]), 1e3 * through[0]) < 1e-4
    if options.get("ref_mic") != "own":
        assert error(found.images[:, options.get("ref_mic", 0)], found.sources) < 1e-3
        energy = through.square().sum(-1)
        assert (energy.amax(0) > 10 * energy.amin(0)).all()
        assert found.solution.sources.shape[0] == 2
    assert found.cost.isfinite().all()


@pytest.mark.parametrize("reverb", ["ignore", "keep"])
def test_images_are_the_talkers_at_every_microphone_and_add_up(reverb):
    parts = images()
    found = Separator(RATE, reverb=reverb).solve(parts.sum(0))
    assert error(found.images.sum(0), parts.sum(0)) < 1e-3
    assert error(found.images, parts.flip(0)) < (0.15 if reverb == "keep" else 0.4)
    for size in (300, 3 * RATE):
        start = parts[0, :, :size]
        assert error(found.apply(start).sum(0), start[0]) < 1e-3
    assert error(found.apply(start)[:, : 2 * RATE], found.apply(parts[0])[:, : 2 * RATE]) < 0.1


@pytest.mark.parametrize("reverb", REVERBS)
def test_a_padded_items_filters_are_those_that_it_has_alone(reverb):
    parts, layer, size = images(), Separator(RATE, AuxIVA(3, update="ip2"), reverb=reverb), 4 * RATE
    batch = torch.stack([parts, parts], 1)
    batch[:, 1, :, size:] = torch.nan
    both, alone = layer.solve(batch.sum(0), [5 * RATE, size]), layer.solve(parts.sum(0)[:, :size])
    for padded, wanted in (
        (both.images[1], alone.images),
        (both.apply(batch)[:, 1], alone.apply(parts[..., :size])),
    ):
        assert error(padded[..., :size], wanted) < 1e-2
        assert not padded[..., size:].any()


@pytest.mark.parametrize("reverb", REVERBS)
def test_a_guide_sets_the_order_extracts_one_target_and_gets_gradients(reverb):
    parts, layer = images(), Separator(RATE, reverb=reverb)
    guide = masks(parts).requires_grad_()
    for rows in ([0, 1], [1, 0], [0]):
        sources = layer(parts.sum(0), guide=guide[rows])
        assert len(sources) == len(rows)
        for source, row in zip(sources.detach(), rows, strict=True):
            assert sdr(parts[row, :1], source[None]) > (5 if reverb == "remove" else 10)
    (grad,) = torch.autograd.grad((sources - parts[0, :1]).square().sum(), guide)
    assert grad.isfinite().all()
    assert grad[0].any()


@pytest.mark.parametrize("reverb", ["ignore", "keep"])
@pytest.mark.parametrize("padding", [torch.nan, 0.5, 1e3])
def test_a_guide_is_not_read_past_lengths(reverb, padding):
    parts, size = images(), 3 * RATE + 700
    parts[..., size:] = 0
    guide, layer = masks(parts), Separator(RATE, reverb=reverb)
    expected = layer(parts.sum(0), size, guide=guide)
    guide[..., -(-size * guide.shape[-1] // parts.shape[-1]) :] = padding
    assert torch.equal(layer(parts.sum(0), size, guide=guide), expected)
    assert sdr(parts[:, 0, :size], expected[:, :size]).min() > 10


def test_a_guide_reaches_a_configured_wpe():
    class Spy(WPE):
        def solve(self, spectra, lengths, mask):
            seen.append(mask)
            return super().solve(spectra, lengths, mask=mask)

    seen, x = [], images().sum(0)
    few = Separator(RATE, reverb="remove", wpe=Spy(taps=3))
    assert error(few(x), Separator(RATE, reverb="remove")(x)) > 0.01
    few(x, guide=torch.tensor([[[1.0, 0.0]]]))
    assert seen[0] is None
    assert seen[1][:, :100].min() > 5 * seen[1][:, -100:].max()
    with pytest.raises(ValueError, match="does not run"):
        Separator(RATE, wpe=WPE())


@pytest.mark.parametrize("reverb", ["ignore", "keep"])
def test_each_array_of_a_batch_of_waveforms_gives_what_it_gives_alone(reverb):
    parts, layer = images(3, 4), Separator(RATE, reverb=reverb)
    valid = torch.tensor([[True, True, True], [True, False, True]])
    batch = torch.where(valid[..., None], parts.sum(0), torch.nan)
    guide = masks(parts).expand(2, -1, -1, -1)
    both, alone = (
        layer.solve(batch, guide=guide, channels=valid),
        layer.solve(batch[1, ::2], guide=guide[1]),
    )
    assert error(layer(batch, guide=guide, channels=valid), both.sources) < 1e-3
    assert error(both.sources[1], alone.sources) < 1e-3
    assert error(both.images[1, :, ::2], alone.images) < 1e-3
    assert error(both.apply(parts)[1], alone.apply(parts[1, ::2])) < 1e-3
    assert error(both.cost[1], alone.cost) < 1e-3
    assert not layer(batch, channels=valid)[1, 2].any()


def test_a_separation_starts_the_next():
    x, layer = images().sum(0), Separator(RATE, AuxIVA(2, update="ip2"))
    longer = Separator(RATE, AuxIVA(4, update="ip2"))(x)
    assert error(layer(x, init=layer.solve(x)), longer) < 1e-3


@pytest.mark.parametrize("backend", ["auto", "tensor"])
def test_wpe_with_a_given_power_solves_nara_wpes_normal_equations(backend):
    x, power = spectra(2, 5, 200), torch.rand(5, 200) + 0.1
    wpe = WPE(4, smoothing=0, floor=1e-9, loading=1e-7, backend=backend)
    found = wpe.solve(x, power=1e6 * power)
    for k, y in enumerate(x.transpose(0, 1).numpy().astype(complex)):
        delayed = build_y_tilde(y, 4, 2)
        filters = np.linalg.solve(*get_correlations_v6(y, delayed, 1 / power[k].numpy()))
        assert error(found.output[:, k].numpy(), y - filters.conj().T @ delayed) < 1e-3
    assert error(found.apply(x), found.output) < 1e-5
    by_hand = (
        x[..., 50]
        - sum(found.filters[:, k] @ x[..., 48 - k].T[..., None] for k in range(4))[..., 0].T
    )
    assert error(by_hand, found.output[..., 50]) < 1e-4


def test_wpes_mask_is_a_factor_of_the_power_and_has_a_gradient():
    x, mask = spectra(2, 3, 60).to(torch.complex128), torch.rand(3, 60, dtype=torch.float64) + 0.1
    wpe = WPE(2, n_iter=1)
    assert error(wpe(x, mask=mask), wpe(x, power=mask * x.abs().square())) < 1e-6
    assert torch.autograd.gradcheck(lambda m: wpe(x, mask=m), mask.requires_grad_(), fast_mode=True)
    for options, cause in (
        ({"mask": -mask}, "negative"),
        ({"power": mask[1:]}, "freq, frames"),
        ({"mask": mask, "power": mask}, "not both"),
    ):
        with pytest.raises(ValueError, match=cause):
            wpe(x, **options)


@pytest.mark.parametrize("reverb", REVERBS)
def test_nothing_is_read_on_the_host_with_every_side_input(reverb):
    # Meta tensors hold no values, so that any read is an error.
    x, guide = torch.empty(2, 3, RATE, device="meta"), torch.empty(2, 2, 5, 9, device="meta")
    side = {"channels": torch.empty(2, 3, dtype=torch.bool, device="meta"), "guide": guide}
    layer = Separator(RATE, AuxIVA(1, backend="tensor"), n_fft=256, reverb=reverb)
    found = layer.solve(x, torch.empty(2, dtype=torch.int64, device="meta"), **side)
    assert found.apply(x).shape == found.sources.shape == (2, 2, RATE)
    assert found.images.shape == (2, 2, 3, RATE)
