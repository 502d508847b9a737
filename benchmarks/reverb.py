"""What ``reverb=`` gains, risks and costs: ``python -m benchmarks.reverb [TABLE ...]``."""

import argparse
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from nara_wpe.wpe import wpe_v6, wpe_v8

import torchiva
from benchmarks.common import peers, scenes, scoring, simulation, timing
from benchmarks.common.inputs import speech_mixture
from benchmarks.common.methods import default_method, hann
from benchmarks.common.scenes import SAMPLE_RATE, Scene, shortened
from torchiva.frontend.reverb import Postfilter
from torchiva.frontend.reverb.wpe import most_taps
from torchiva.frontend.stft import STFT

Suites = dict[str, list[Scene]]

WPE_STFT = STFT(SAMPLE_RATE, 1024)
WPE_DELAY, WPE_ITERATIONS = 2, 3
T_ISS = {"n_iter": 50, "prior": "NMF", "n_taps": 5, "n_delay": 1}
T_ISS_STFT = STFT(SAMPLE_RATE, hann(128).n_fft)
N_DRY_SCENES = 8


def wpe_taps(n_mics: int) -> int:
    return most_taps(torchiva.WPE(), n_mics, WPE_STFT.n_frames(scenes.N_SAMPLES))


def dry_scenes(args: argparse.Namespace, t60: float | None, n_src: int) -> Iterator[Scene]:
    """The scenes' speakers in a simulated room, or panned without one if ``t60`` is None."""
    paths = sorted((args.data / "speech").glob("*.flac"))
    for seed in range(0, N_DRY_SCENES, args.every):
        rng = np.random.default_rng(seed)
        talkers = [scenes.read_audio(paths[i])[0] for i in rng.permutation(len(paths))[:n_src]]
        if t60 is None:
            angles = rng.uniform([0.1, 0.9], [0.7, 1.5])
            rirs = [np.array([[np.cos(angle)], [np.sin(angle)]]) for angle in angles]
        else:
            rirs = simulation.room_responses(t60, 1.0, n_src)
        scene = scenes.mix(f"dry/{seed}", talkers, rirs, seed)
        if t60 is None:  # A studio's mix has no noise to speak of.
            gains = np.hstack(rirs) / np.hstack(rirs)[0]
            scene = replace(scene, mixture=torch.from_numpy(gains).float() @ scene.references)
        yield scene


def with_noise(scene: Scene, snr_db: float) -> Scene:
    noise = torch.randn(scene.mixture.shape, generator=torch.Generator().manual_seed(0))
    level = scene.mixture.std() * 10 ** (-snr_db / 20)
    return replace(scene, mixture=scene.mixture + level * noise)


def harm(suites: Suites, args: argparse.Namespace) -> None:
    """The default beside ``"ignore"`` where WPE has little to gain or little to learn from."""
    cases = {"panned": list(dry_scenes(args, None, 2))}
    for t60 in simulation.DRY_ROOMS:
        cases |= {f"T60 {t60} s, {n} talkers": list(dry_scenes(args, t60, n)) for n in (2, 3)}
    for name, suite in suites.items():
        cases[f"`{name}`, 10 dB SNR"] = [with_noise(scene, 10) for scene in suite]
        cases |= {f"`{name}`, {s} s": [shortened(scene, s) for scene in suite] for s in (1, 2, 4)}
    methods = [default_method(args.device, reverb=reverb) for reverb in ("ignore", "keep")]
    rows = []
    for name, suite in cases.items():
        ignore, keep = np.array([[scoring.gains(s, m(s)).sdr for m in methods] for s in suite]).T
        change = keep - ignore
        rows.append([name, len(suite), ignore.mean(), keep.mean(), change.mean(), change.min()])
    header = ["Case", "Scenes", '`"ignore"`', '`"keep"`', "Mean change", "Worst change"]
    timing.print_table("SDR gain in dB", header, rows)


def after_nara_wpe(peer: peers.Peer, scene: Scene) -> torch.Tensor:
    return peer.separate_waveform(_nara_wpe(scene), scene.n_src)


@functools.lru_cache(maxsize=1)
def _nara_wpe(scene: Scene) -> torch.Tensor:
    X = WPE_STFT(scene.mixture.double()).transpose(0, 1).contiguous().numpy()
    Z = torch.from_numpy(wpe_v8(X, wpe_taps(scene.n_mics), WPE_DELAY, WPE_ITERATIONS))
    return WPE_STFT.inverse(Z.transpose(0, 1), scene.mixture.shape[-1]).float()


def t_iss(scene: Scene) -> torch.Tensor:
    peers.pypi_torchiva().load(T_ISS_STFT(scene.mixture))
    Y = peers.pypi_torchiva().separate("iss", n_src=scene.n_src, **T_ISS)
    return T_ISS_STFT.inverse(Y, scene.mixture.shape[-1])


def against_peers(suites: Suites, args: argparse.Namespace) -> None:
    """The references are reverberant, so each peer is also scored with our postfilter after it."""
    postfilter = Postfilter()

    def projected(method: scoring.Method, scene: Scene) -> torch.Tensor:
        dry = method(scene)
        return postfilter(dry, None, SAMPLE_RATE, scene.mixture[:1] - dry.sum(0), torch.ones(()))

    for name, suite in suites.items():
        theirs: dict[str, scoring.Method] = {
            f"nara_wpe, {peer.label}": functools.partial(after_nara_wpe, peer)
            for peer in peers.tuned(suite[0].n_src)
            if peer.method in ("AuxIVA", "IPA")
        }
        theirs["PyPI torchiva T-ISS, NMF, 50, 128 ms, 5 taps"] = t_iss
        methods = {'**default, `"keep"`**': default_method(args.device, reverb="keep")}
        for label, method in theirs.items():
            methods[label] = once = functools.lru_cache(maxsize=1)(method)
            methods[f"{label}, our postfilter"] = functools.partial(projected, once)
        scoring.print_scores(name, scoring.measure(methods, {name: suite}, args.check_every))


def speed(suites: Suites, args: argparse.Namespace) -> None:
    """Ten seconds at 16 kHz. The peer's time is that of nara_wpe, its STFT, and AuxIVA."""
    whole, alone = [], []
    for n_src in (2, 3):
        x = speech_mixture(n_src, args.data)
        X, settings = WPE_STFT(x), (wpe_taps(n_src), WPE_DELAY, WPE_ITERATIONS)
        theirs = X.transpose(0, 1).contiguous().numpy()
        separate = functools.partial(torchiva.separate, x.to(args.device), SAMPLE_RATE)
        calls = {one: functools.partial(separate, reverb=one) for one in ("ignore", "keep")}
        calls["WPE"] = functools.partial(torchiva.WPE(*settings), X.to(args.device))
        calls |= {f.__name__: functools.partial(f, theirs, *settings) for f in (wpe_v6, wpe_v8)}
        calls["STFT"] = functools.partial(_there_and_back, x)
        timers = {name: timing.timer(call, args.device) for name, call in calls.items()}
        timers["AuxIVA"] = peers.tuned_auxiva(n_src).waveform_timer(x)
        ms = {name: 1e3 * taken for name, taken in timing.best_of(timers, args.repeats).items()}
        nara = min(ms["wpe_v6"], ms["wpe_v8"])
        peer = ms["STFT"] + nara + ms["AuxIVA"]
        whole.append([n_src, ms["ignore"], ms["keep"], peer, peer / ms["keep"]])
        alone.append([n_src, settings[0], ms["WPE"], nara, nara / ms["WPE"]])
    header = ["Talkers", '`"ignore"`', '`"keep"`', "nara_wpe, then AuxIVA", 'Over `"keep"`']
    timing.print_table("`separate` and a peer that dereverberates, in ms", header, whole)
    header = ["Microphones", "Taps", "`WPE`", "nara_wpe, the faster of v6 and v8", "Ratio"]
    timing.print_table(f"WPE on complex64, {WPE_ITERATIONS} iterations, in ms", header, alone)


def _there_and_back(x: torch.Tensor) -> torch.Tensor:
    return WPE_STFT.inverse(WPE_STFT(x), x.shape[-1])


@torch.enable_grad()
def training(suites: Suites, args: argparse.Namespace) -> None:
    """The backward pass of ``Separator(reverb="keep")``: its time, and its error in float32."""

    def gradient(layer: torchiva.Separator, x: torch.Tensor) -> torch.Tensor:
        x = x.detach().requires_grad_()
        return torch.autograd.grad((layer(x).square() + 1e-4).sqrt().mean(), x)[0]

    rows = []
    for name, suite in suites.items():
        layer = torchiva.Separator(SAMPLE_RATE, n_src=suite[0].n_src, reverb="keep")
        mixtures, errors = [scene.mixture.to(args.device) for scene in suite], []
        calls = {
            "forward": functools.partial(layer, mixtures[0]),
            "both": functools.partial(gradient, layer, mixtures[0]),
        }
        forward, both = timing.compare(calls, args.repeats, args.device).values()
        for x in mixtures:
            exact = gradient(layer, x.double())
            errors.append(100 * float((gradient(layer, x) - exact).norm() / exact.norm()))
        times = f"{1e3 * forward:.0f}", f"{1e3 * both:.0f}", f"{both / forward:.1f}"
        error = f"{np.median(errors):.3f} ({max(errors):.3f})"
        rows.append([f"`{name}`", suite[0].n_mics, *times, len(suite), error])
    header = ["Suite", "Microphones", "Forward, ms", "With backward, ms", "Ratio", "Scenes"]
    title = "Training on 10 s, and the gradient's distance from that in double precision"
    timing.print_table(title, [*header, "Error in %, median (worst)"], rows)


TABLES: dict[str, Callable[[Suites, argparse.Namespace], None]] = {
    "harm": harm,
    "peers": against_peers,
    "speed": speed,
    "training": training,
}


@torch.no_grad()
def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reverb", description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(TABLES)}")
    scenes.add_selection_options(parser, suites=("paper2", "paper3"))
    scoring.add_scoring_option(parser, default=100)
    timing.add_timing_options(parser)
    args = parser.parse_args(argv)
    if unknown := set(args.tables) - set(TABLES):
        parser.error(f"there is no table {unknown.pop()!r}; choose from {', '.join(TABLES)}")
    suites = {} if args.tables == ["speed"] else scenes.selected(parser, args)
    timing.use_threads(1)
    print(timing.machine_line(args.device))
    for name in args.tables or TABLES:
        TABLES[name](suites, args)


if __name__ == "__main__":
    main()
