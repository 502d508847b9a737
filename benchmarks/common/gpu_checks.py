"""Checks of a device against the CPU's reference backend. Each raises, or says what it found."""

from collections.abc import Callable, Sequence
from functools import cache, partial

import torch
from torch import Tensor

import torchiva
from benchmarks.common.inputs import random_spectrum
from torchiva import WPE, AuxIVA, FasterIVA, FastIVA, HybridIVA, Separator, priors
from torchiva.iva.recipes import default_iva

RATE = 16000
RESULT_TOLERANCE, GRADIENT_TOLERANCE = 1e-2, 5e-2

LAYERS: dict[str, Callable[..., torch.nn.Module]] = {
    "FasterIVA": partial(FasterIVA, 3),
    "FasterIVA, pairwise": partial(FasterIVA, 3, update="pairwise", repair=True),
    "FasterIVA, one source": partial(FasterIVA, 3, n_src=1),
    "FastIVA": partial(FastIVA, 3),
    "AuxIVA": partial(AuxIVA, 3),
    "AuxIVA, IP2 with NMF": partial(AuxIVA, 3, "ip2", prior=priors.NMF()),
    "HybridIVA": partial(HybridIVA, 4),
    "default recipe": default_iva,
    "WPE": WPE,
}
# These take waveforms, and far longer. They add no kernel that depends on the microphones.
SEPARATORS: dict[str, Callable[..., torch.nn.Module]] = {
    "Separator": partial(Separator, RATE, reverb="keep"),
    "Separator, prior": partial(Separator, RATE, prior=priors.speech()),
    "Separator, removing": partial(Separator, RATE, reverb="remove", noise="remove"),
}


def agrees(name: str, n_mics: int, backend: str, device: torch.device) -> str:
    """In the result and in the input's gradient, for a batch of unequal lengths."""
    return _compared(_step(name, n_mics, backend, device)(), _expected(name, n_mics))


def agrees_when_strict(name: str, n_mics: int, backend: str, device: torch.device) -> str:
    """With deterministic algorithms and under bfloat16 autocast."""
    torch.use_deterministic_algorithms(True)
    try:
        with torch.autocast(device.type, torch.bfloat16):
            return agrees(name, n_mics, backend, device)
    finally:
        torch.use_deterministic_algorithms(False)


def never_waits(name: str, n_mics: int, backend: str, device: torch.device) -> str:
    """By torch's own account, once the first call has compiled and checked the kernels."""
    step = _step(name, n_mics, backend, device)
    step()
    torch.cuda.set_sync_debug_mode("error")
    try:
        found = step()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    return _compared(found, _expected(name, n_mics))


def replays(name: str, n_mics: int, backend: str, device: torch.device) -> str:
    """Forward and backward are captured in a CUDA graph on one input, and replayed on another."""
    x = _input(name, n_mics).to(device)
    static = x.flip(0)
    step, stream = _step(name, n_mics, backend, device, static), torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        step()
    torch.cuda.current_stream().wait_stream(stream)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        found = step()
    static.copy_(x)
    graph.replay()
    return _compared(found, _expected(name, n_mics))


def separate_agrees(backend: str, device: torch.device) -> str:
    """With hum in one of the clips, which takes a way of its own."""
    x = _waveforms(2)
    x[0] += torch.sin(0.04 * torch.arange(x.shape[-1]))
    found = torchiva.separate(x.to(device), RATE, backend=backend)
    return _compared([found], [torchiva.separate(x, RATE, backend="reference")])


def talkers_agree(backend: str, device: torch.device) -> str:
    """On the demo's meeting. This alone needs the package's other dependencies."""
    import soundfile

    from torchiva.cli.demo import RECORDING

    audio, rate = soundfile.read(RECORDING.with_name("meeting.flac"), dtype="float32")
    x = torch.from_numpy(audio.T)
    found = torchiva.separate_talkers(x.to(device), rate, backend=backend).tracks
    return _compared([found], [torchiva.separate_talkers(x, rate, backend="reference").tracks])


def _compared(found: Sequence[Tensor], expected: Sequence[Tensor]) -> str:
    limits, errors = {"result": RESULT_TOLERANCE, "gradient": GRADIENT_TOLERANCE}, {}
    for name, ours, theirs in zip(limits, found, expected, strict=False):
        errors[name] = float((ours.cpu() - theirs).norm() / theirs.norm())
    line = ", ".join(f"{name} off by {error:.0e}" for name, error in errors.items())
    if not all(error < limits[name] for name, error in errors.items()):
        raise AssertionError(line)
    return line


@cache
def _expected(name: str, n_mics: int) -> Sequence[Tensor]:
    return _step(name, n_mics, "reference", torch.device("cpu"))()


def _step(
    name: str, n_mics: int, backend: str, device: torch.device, given: Tensor | None = None
) -> Callable[[], Sequence[Tensor]]:
    """A call for the result and the gradient, which moves nothing to the device any more."""
    layer = (LAYERS | SEPARATORS)[name](backend=backend).to(device)
    x = _input(name, n_mics).to(device) if given is None else given
    lengths = torch.tensor([x.shape[-1], x.shape[-1] * 7 // 8], device=device)

    def step() -> Sequence[Tensor]:
        leaf = x.detach().requires_grad_()
        result = layer(leaf, lengths)
        # One output alone, because their sum is the reference whatever the filters are.
        (gradient,) = torch.autograd.grad(result[:, 0].abs().square().sum(), leaf)
        return result.detach(), gradient

    return step


def _input(name: str, n_mics: int) -> Tensor:
    if name in SEPARATORS:
        return _waveforms(n_mics)
    sources = (
        random_spectrum(2, 1, n_mics * 203)[:, 0, :37].unflatten(-1, (n_mics, -1)).movedim(2, 1)
    )
    return sources + 0.3 * sources.roll(1, 1)


def _waveforms(n_mics: int) -> Tensor:
    """Two clips of 4 s, whose sources are so easy to tell apart that rounding decides nothing."""
    generator = torch.Generator().manual_seed(0)
    levels = torch.randn(2, n_mics, 16, 1, generator=generator).square()
    sources = (levels * torch.randn(2, n_mics, 16, RATE // 4, generator=generator)).flatten(2)
    return sources + 0.4 * sources.roll((1, 2), (1, 2))
