"""``reverb=`` on ``separate`` and ``Separator``."""

import pickle

import numpy as np
import pytest
import torch
from helpers import degenerate_waveforms, error, input_gradient
from torchaudio.functional import fftconvolve

from benchmarks.common.scenes import read_audio, shortened
from benchmarks.common.scoring import gains
from benchmarks.reverb import with_noise
from torchiva import WPE, FasterIVA, Separator, separate
from torchiva.steps import Postfilter

# So low a rate gives small frames, and enough of them in few samples.
RATE = 1000


def in_a_room(n_mics=2, n_samples=5000, dtype=torch.float32):
    responses = torch.randn(n_mics, n_mics, 400) * torch.exp(-torch.arange(400) / 80)
    bursts = (torch.rand(n_mics, n_samples // 100) < 0.3).repeat_interleave(100, -1) + 0.01
    sources = bursts * torch.randn(n_mics, n_samples)
    return fftconvolve(sources[None], responses).sum(1)[:, :n_samples].to(dtype)


def test_the_defaults():
    x = in_a_room()
    keep, ignore = (separate(x, RATE, reverb=reverb) for reverb in ("keep", "ignore"))
    assert error(keep, ignore) > 0.05
    assert torch.equal(separate(x, RATE), keep)
    assert torch.equal(Separator(RATE)(x), ignore)
    assert torch.equal(separate(x, RATE, FasterIVA()), Separator(RATE, FasterIVA())(x))
    with pytest.raises(ValueError, match="reverb must be one of 'keep'"):
        separate(x, RATE, reverb="dry")


def test_one_fit_separates_as_well_as_two(scene):
    room = scene("paper2", 25)
    twice = separate(room.mixture, 16000, wpe=WPE(n_iter=2), postfilter=Postfilter(refit=True))
    once = separate(room.mixture, 16000)
    assert error(Separator(16000, reverb="keep")(room.mixture), once) < 1e-5
    assert error(once, twice) > 1e-3
    assert gains(room, once).sdr > gains(room, twice).sdr - 0.3


@pytest.mark.parametrize("backend", ["auto", "tensor"])
def test_kept_sources_add_up_and_dry_ones_hold_less(backend):
    x = in_a_room(3)
    keep, dry = (
        separate(x, RATE, ref_mic=2, reverb=r, backend=backend) for r in ("keep", "remove")
    )
    assert error(keep.sum(0), x[2]) < 1e-4
    assert keep.norm(dim=-1).diff().max() <= 0
    assert dry.sum(0).norm() < 0.9 * x[2].norm()


@pytest.mark.parametrize("reverb", ["keep", "remove"])
@pytest.mark.parametrize("backend", ["auto", "tensor"])
def test_a_padded_item_equals_itself_alone(reverb, backend):
    batch, lengths = torch.stack([in_a_room() for _ in range(3)]), [5000, 3111, 290]
    batch[1, :, 3111:] = torch.nan
    together = separate(batch, RATE, lengths=lengths, reverb=reverb, backend=backend)
    for x, sources, length in zip(batch, together, lengths, strict=True):
        alone = separate(x[:, :length], RATE, reverb=reverb, backend=backend)
        assert error(sources[:, :length], alone) < 1e-3
        assert not sources[:, length:].any()


def test_a_mix_without_a_room_is_left_alone(data_dir):
    talkers = [read_audio(path)[0, :64000] for path in sorted(data_dir.glob("speech/*.flac"))[:2]]
    x = np.array([[1, 0.4], [0.5, 1]]) @ np.stack(talkers)
    assert error(separate(x, 16000), separate(x, 16000, reverb="ignore")) < 1e-5


def test_a_panned_mix_of_tracks_that_echo_is_left_alone(scene):
    x = torch.tensor([[1, 0.6], [0.7, 1]]) @ scene("paper2", 25).references
    ignored = separate(x, 16000, reverb="ignore")
    assert error(separate(x, 16000), ignored) < 1e-5
    assert separate(x, 16000, reverb="remove").norm() < 0.95 * ignored.norm()


def test_it_survives_pickling_and_adds_no_state():
    separator, x = Separator(RATE, reverb="keep"), in_a_room()
    assert torch.equal(pickle.loads(pickle.dumps(separator))(x), separator(x))
    assert not separator.state_dict()


def test_the_gradient_matches_a_finite_difference():
    separator = Separator(RATE, FasterIVA(2), reverb="keep")
    x = in_a_room(dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: separator(x)[0].square().mean(), x, fast_mode=True)


@pytest.mark.parametrize("backend", ["auto", "tensor"])
def test_degenerate_input_stays_finite(backend):
    room, separator = in_a_room(2, 2000), Separator(RATE, reverb="keep", backend=backend)
    extremes = [1e-20 * room, 1e15 * room, room[[0, 0]], room * torch.tensor([[1], [0]])]
    batch = torch.stack([*degenerate_waveforms(2, 2000).values(), *extremes])
    assert separator(batch).isfinite().all()
    assert input_gradient(separator, batch).isfinite().all()


def test_nothing_is_read_on_the_host():
    x = torch.empty(2, 3, 2000, device="meta", requires_grad=True)
    lengths = torch.empty(2, dtype=torch.int64, device="meta")
    Separator(RATE, FasterIVA(1), reverb="keep")(x, lengths).sum().backward()
    assert x.grad.shape == x.shape


@pytest.mark.slow
def test_it_traces_as_one_graph():
    separator, x = Separator(RATE, FasterIVA(1), reverb="keep"), in_a_room()
    compiled = torch.compile(separator, fullgraph=True, backend="eager")
    assert error(compiled(x), separator(x)) < 1e-3


def change(scene):
    keep, ignore = (
        gains(scene, separate(scene.mixture, 16000, n_src=scene.n_src, reverb=reverb)).sdr
        for reverb in ("keep", "ignore")
    )
    return keep - ignore


@pytest.mark.usefixtures("kernel")
def test_it_gains_in_measured_rooms_and_does_no_harm(scene):
    scenes = [scene("paper2", index) for index in (0, 10, 15)]
    assert np.mean([*map(change, scenes)]) > 3
    for one in (scene("paper2", index) for index in range(0, 30, 4)):
        assert min(map(change, [shortened(one, 1), shortened(one, 2), with_noise(one, 10)])) > -0.3
