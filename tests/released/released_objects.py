"""One of each public object, as far as the torchiva that runs this file has it.

A release and today's code both run it, so it may use only public names, and builds the same
objects every time. To store a release's pickles of them:

    PYTHONPATH=CHECKOUT python tests/released/released_objects.py NAME
"""

import inspect
import sys
from pathlib import Path

import released_cases as cases
import torch

import torchiva
from torchiva import IVA, AuxIVA, FasterIVA, FastIVA, HybridIVA, Separator, Stage, augment, priors

HERE = Path(__file__).parent
RATE = cases.STREAM_RATE
DENOISER = HERE / "0.4.0/networks/denoiser.safetensors"


def takes(function, name):
    return name in inspect.signature(function).parameters


def names():
    """Every public class and function, by its public path."""
    modules = torchiva, priors, augment, getattr(torchiva, "steps", augment)
    found = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    return {path: thing for path, thing in found.items() if not inspect.ismodule(thing)}


def network(frame_seconds=0.064, **options):
    prior = priors.Neural(n_bands=8, width=4, channels=2, frame_seconds=frame_seconds, **options)
    for index, parameter in enumerate(prior.parameters()):
        wave = torch.sin(index + torch.arange(parameter.numel()) ** 2.0)
        parameter.data = 0.2 * wave.view(parameter.shape)
    return prior


def waveform(n_mics=2, n_samples=3000):
    time = torch.arange(n_samples, dtype=torch.float64)
    rates = torch.arange(1.0, n_mics + 1).unsqueeze(-1)
    sources = torch.sin(0.37 * rates * time**2) * (torch.sin(rates * time / 90) ** 4 + 0.05)
    return (0.1 * (sources + 0.5 * sources.roll((1, 1), (0, 1)))).float()


def spectra(n_mics=2):
    window = torch.hann_window(16)
    return torch.stft(waveform(n_mics, 400), 16, 8, window=window, return_complex=True)


def layers():
    models = [priors.Laplace(), priors.Gauss(), priors.GeneralizedGauss(0.7), priors.NMF(3, seed=1)]
    models += [priors.Banded(300, 0.2), network()]
    found = {
        "IVA": IVA([Stage("ip", 1, prior, normalize=True) for prior in models], sort=True),
        "FasterIVA": FasterIVA(2, update="pairwise", ref_mic=1, repair=True),
        "FastIVA": FastIVA(2),
        "AuxIVA": AuxIVA(2, "ip2", prior=network()),
        "HybridIVA": HybridIVA(3, 0.2),
        "Separator": Separator(RATE, AuxIVA(2), n_fft=32, hop_length=16, window="hamming"),
    }
    if takes(Separator, "reverb"):
        found["reverb"] = Separator(RATE, AuxIVA(2), reverb="keep")
    if takes(Separator, "wpe"):
        options = {"reverb": "remove", "wpe": torchiva.WPE(2), "window": torch.kaiser_window}
        found["wpe"] = Separator(RATE, AuxIVA(2, prior=network(frame_seconds=0.512)), **options)
    if takes(Separator, "noise"):
        options = {"noise": "remove", "denoiser": torchiva.Denoiser(9, DENOISER)}
        found["noise"] = Separator(RATE, AuxIVA(2, n_src=1), **options)
    if takes(priors.Neural, "joint"):
        found["Relative"] = FasterIVA(2, prior=priors.Relative(priors.Gauss()))
        found["joint"] = Separator(RATE, n_src=1, prior=network(joint=True), **options)
    for kind in (augment.Remix, augment.Separate):
        generator = torch.Generator().manual_seed(1)
        found[kind.__name__] = kind(RATE, AuxIVA(2), p=1, n_fft=32, generator=generator)
    return found


@torch.no_grad()
def solutions():
    layer, batch = HybridIVA(3, backend="tensor"), torch.stack([spectra(3), spectra(3).flip(0)])
    found = {"plain": layer.solve(batch, [51, 40])}
    if takes(layer.solve, "channels"):
        found["channels"] = layer.solve(batch, channels=[[True, False, True], [True] * 3])
    if hasattr(torchiva, "WPESolution"):
        found["WPE"] = torchiva.WPE(2, delay=3).solve(spectra())
    return found


def records():
    flags = torch.ones(1, dtype=torch.bool)
    found = {"RemixDraws": augment.RemixDraws(*[flags] * 5), "Stage": Stage("ip", 2)}
    found["SeparateDraws"] = augment.SeparateDraws(flags, flags)
    if hasattr(torchiva, "separate_talkers"):
        audio = waveform(n_samples=768).numpy()
        found["Talkers"] = torchiva.separate_talkers(audio, 8000, turns=[("a", 0, 0.09)])
        found["Alignment"] = torchiva.align(audio, 8000)
        found["ChannelReport"] = torchiva.check_channels(audio, 8000)
    if hasattr(torchiva, "Pipeline"):
        steps = torchiva.steps
        filters = {"dereverberation": steps.Dereverberation(), "postfilter": steps.Postfilter(3)}
        found["Pipeline"] = torchiva.Pipeline(rest=True, **filters)
        finding = torchiva.Finding("count", "a message")
        found["Result"] = torchiva.Result(audio, ["a", "b"], [], [finding], None, 8000, 0)
        found["Clock"] = steps.Clock(0.5)
        found["ChannelHealth"] = steps.ChannelHealth([0, 1], [0, 1])
        found["Grid"] = priors.Grid(9, 62.5)
    return found


def stream():
    """In mid-run, past its first fits."""
    running = torchiva.Stream(RATE, 2, AuxIVA(2, "ip2"))
    running(waveform(n_samples=2100))
    return running


def objects():
    groups = names, layers, solutions, records, stream
    return {group.__name__: group() for group in groups}


if __name__ == "__main__":
    if Path(torchiva.__file__).resolve().is_relative_to(HERE.resolve().parents[1]):
        sys.exit("This is the working tree's torchiva. Set PYTHONPATH to a release's checkout.")
    if (path := HERE / f"objects/{sys.argv[1]}.pt.xz").exists():
        sys.exit(f"{path} is there already, and is never written twice.")
    cases.store(objects(), path)
