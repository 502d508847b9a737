"""What ``noise="remove"`` gains and costs: ``python -m benchmarks.noise``.

``denoisers`` needs the extra of that name, and ``words`` the ``recognition`` extra.
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr
import torch
from scipy.signal import oaconvolve

import torchiva
from benchmarks import recognition, simulate
from benchmarks.common import conversations, scenes, tables, timing
from benchmarks.common.conversations import Conversation, everyday, mean_gain, sdr_table
from benchmarks.common.methods import hann
from benchmarks.common.peers import Peer
from benchmarks.common.scenes import SAMPLE_RATE
from torchiva.base.choices import NOISE_LIMIT_DB, NOISES
from torchiva.training.simulation.corpus import find_corpus
from torchiva.training.simulation.rooms import Room
from torchiva.training.simulation.scenes import Conditions, render

SUITES = ("noisy1x2", "noisy2x2", "noisy2x4", "still2", "still4", "still8")
WALKERS = ("walker2", "walker4", "walker8")
# How much of its input a peer's denoiser may get back. It takes the best share for each suite.
MIXED_BACK = (0.0, 0.1, 0.2, 0.35, 0.5)
WORD_SIZES = ((1, 2), (2, 2), (2, 4))

Method = Callable[[Conversation], np.ndarray]


def told(scene: Conversation, **options: Any) -> np.ndarray:
    return torchiva.separate(scene.mixture, SAMPLE_RATE, n_src=len(scene.images), **options)


def removing(args: argparse.Namespace, **options: Any) -> Method:
    denoiser = torchiva.Denoiser(options.pop("limit", args.limit), args.denoiser)
    return functools.partial(told, noise="remove", denoiser=denoiser, **options)


def gains(method: Method, suite: Sequence[Conversation]) -> np.ndarray:
    return np.array([mean_gain(scene, method(scene)) for scene in suite])


def suites(args: argparse.Namespace) -> None:
    prior = torchiva.priors.load(args.prior) if args.prior else torchiva.priors.speech()
    methods: dict[str, Method] = {
        '`"keep"`': told,
        '`"keep"`, speech prior': functools.partial(told, prior=prior),
        "Spare outputs alone": removing(args, limit=0),
        '**`"remove"`**': removing(args),
        '`"remove"`, speech prior': removing(args, prior=prior),
    }
    members = [everyday(args.data, suite) for suite in args.suites]
    rows = [[name, *(gains(method, s).mean() for s in members)] for name, method in methods.items()]
    timing.print_table("SDR gain in dB", ["Method", *(f"`{s}`" for s in args.suites)], rows)


def harm(args: argparse.Namespace) -> None:
    def clips(name: str) -> list[Conversation]:
        found = scenes.iter_suite(name, args.data, args.draws)
        return [Conversation(s.mixture.numpy(), s.references.numpy(), []) for s in found]

    found = {name: clips(name) for name in scenes.SUITES}
    _print_changes("in quiet rooms", found, told, removing(args))


def talk(args: argparse.Namespace) -> None:
    """`harm` for the conversations, told nothing."""

    def tracks(scene: Conversation, **options: Any) -> np.ndarray:
        return torchiva.separate_talkers(scene.mixture, SAMPLE_RATE, **options).tracks

    found = {
        name: [conversations.suite_scene(args.data, name, k) for k in range(conversations.N_QUICK)]
        for name in conversations.SUITES
    }
    remove = functools.partial(tracks, denoiser=torchiva.Denoiser(args.limit, args.denoiser))
    _print_changes("in conversations", found, functools.partial(tracks, noise="keep"), remove)


def _print_changes(where: str, found: dict[str, list[Conversation]], *methods: Method) -> None:
    rows = []
    for name, suite in filter(lambda item: item[1], found.items()):
        kept, removed = (gains(method, suite) for method in methods)
        change = removed - kept
        rows.append([f"`{name}`", kept.mean(), removed.mean(), change.min(), (change < -1).sum()])
    header = ["Suite", '`"keep"`', '`"remove"`', "Least change", "Scenes that fall over 1 dB"]
    timing.print_table(f"SDR gain in dB {where}", header, rows)


def clean(args: argparse.Namespace) -> None:
    """One talker and no noise: alone through the denoiser, and in a room through `separate`."""
    voices = [x[: scenes.N_SAMPLES] for x in conversations.long_voices(args.data)]
    denoiser = torchiva.Denoiser(args.limit, args.denoiser)
    dry = torch.tensor(np.stack(voices)).float()
    passed = denoiser(dry.unsqueeze(1), dry, SAMPLE_RATE).numpy()
    sdrs = {
        "Dry, `Denoiser`": [
            sdr_table(x[None], y).item() for x, y in zip(voices, passed, strict=True)
        ]
    }
    for n_mics in (2, 4):
        found = sdrs[f"In a room, `separate` on {n_mics} microphones"] = []
        for voice, room in zip(voices, itertools.cycle(recognition.ROOMS)):
            taps = scenes.read_audio(args.data / "rirs" / f"reverb_{room}A.wav")
            heard = oaconvolve(voice[None], taps[recognition.CHANNELS[n_mics]], axes=1)
            scene = Conversation(heard.astype(np.float32), heard[:1], [])
            found.append(sdr_table(scene.images, removing(args)(scene)).item())
    rows = [[name, np.mean(found), min(found)] for name, found in sdrs.items()]
    timing.print_table("SDR of clean speech in dB", ["Speech", "Mean", "Worst"], rows)


def fullband(args: argparse.Namespace) -> None:
    """Two talkers at 48 kHz in white noise, scored on what lies above 8 kHz."""

    def read(pattern: str) -> list[np.ndarray]:
        paths = sorted((args.data / "fullband").glob(pattern))
        return [soundfile.read(path, always_2d=True)[0].T for path in paths]

    def treble(signals: np.ndarray) -> np.ndarray:
        return np.fft.rfft(signals)[:, signals.shape[1] // 6 :]

    voices, rate, rows = read("speech_*"), 48000, []
    size = min(voice.shape[1] for voice in voices)
    images = np.stack(
        [oaconvolve(v, h, axes=1)[:, :size] for v, h in zip(voices, read("stair*"), strict=True)]
    )
    images /= images[:, :1].std(-1, keepdims=True)
    for snr, noise in itertools.product((50, 30), NOISES):
        figures: list[tuple[float, float]] = []
        for pair in map(np.stack, itertools.combinations(images, 2)):
            hiss = np.random.default_rng(0).standard_normal(pair[0].shape) * 10 ** (-snr / 20)
            tracks = torchiva.separate(pair.sum(0) + hiss, rate, noise=noise)
            ours, truth = treble(tracks[(pair[:, 0] @ tracks.T).argmax(1)]), treble(pair[:, 0])
            energy = np.linalg.norm(truth, axis=1)
            kept = (ours * truth.conj()).real.sum(1) / energy**2
            figures += zip(kept, energy / np.linalg.norm(ours - truth, axis=1), strict=True)
        rows.append([snr, f'`"{noise}"`', *(20 * np.log10(figures)).mean(0)])
    header = ["SNR", "`noise`", "Level of the talker's treble", "Its ratio to the error"]
    timing.print_table("Above 8 kHz, in dB", header, rows)


def rnnoise(track: np.ndarray) -> np.ndarray:
    """It takes frames of 10 ms at 48 kHz as 16-bit samples, and is two frames late."""
    from pyrnnoise import rnnoise as library

    scale, state = 16000 / np.abs(track).max(), library.create()
    wide = soxr.resample(track * scale, SAMPLE_RATE, 48000)
    frames = np.pad(wide, (0, 960 + -len(wide) % 480)).astype(np.int16).reshape(-1, 480)
    cleaned = np.concatenate([library.process_mono_frame(state, frame)[0] for frame in frames])
    library.destroy(state)
    return soxr.resample(cleaned[960:] / scale, 48000, SAMPLE_RATE)[: len(track)]


def noisereduce(track: np.ndarray, stationary: bool) -> np.ndarray:
    from noisereduce import reduce_noise

    return np.asarray(reduce_noise(track, SAMPLE_RATE, stationary=stationary))


def denoisers(args: argparse.Namespace) -> None:
    peers: dict[str, Sequence[Callable[[np.ndarray], np.ndarray]]] = {
        "RNNoise": [rnnoise],
        "noisereduce": [functools.partial(noisereduce, stationary=s) for s in (True, False)],
    }

    def after_ours(settings: Any, suite: list[Conversation], linear: list[np.ndarray]) -> float:
        cleaned = ([np.stack([*map(denoise, y)]) for y in linear] for denoise in settings)
        return max(
            float(
                np.mean(
                    [
                        mean_gain(s, z + share * (y - z))
                        for s, y, z in zip(suite, linear, found, strict=True)
                    ]
                )
            )
            for found in cleaned
            for share in MIXED_BACK
        )

    columns = []
    for suite in (everyday(args.data, name) for name in args.suites):
        linear = [*map(removing(args, limit=0), suite)]
        columns.append([after_ours(settings, suite, linear) for settings in peers.values()])
    header = ["Spare outputs, then", *(f"`{suite}`" for suite in args.suites)]
    timing.print_table("SDR gain in dB", header, zip(peers, *columns, strict=True))


def fastmnmf2(args: argparse.Namespace) -> None:
    """With a source more than there are talkers. The references choose among its outputs."""

    def separate(ms: int, scene: Conversation) -> np.ndarray:
        peer = Peer("pyroomacoustics", "FastMNMF2", args.peer_iterations, "NMF", hann(ms))
        mixture = torch.from_numpy(scene.mixture)
        return peer.separate_waveform(mixture, len(scene.images) + 1).numpy()

    members = [everyday(args.data, suite) for suite in args.suites]
    rows = [
        [ms, *(gains(functools.partial(separate, ms), suite).mean() for suite in members)]
        for ms in args.frames
    ]
    header = ["Frame (ms)", *(f"`{suite}`" for suite in args.suites)]
    timing.print_table(
        f"SDR gain in dB of FastMNMF2, {args.peer_iterations} iterations", header, rows
    )


def spoken_in_noise(
    data_dir: Path, n_talkers: int, n_mics: int, snr: float
) -> Iterator[tuple[Conversation, list[list[str]]]]:
    """Every transcribed utterance once, in the rooms and noises of the noisy suites."""
    folder, source = data_dir / "speech_transcribed", conversations.definition(data_dir, "everyday")
    texts = dict(line.split(" ", 1) for line in sorted((folder / "text").read_text().splitlines()))
    for index, names in enumerate(np.reshape([*texts], (n_talkers, -1)).T):
        voices = [scenes.read_audio(folder / f"{name}.flac")[0] for name in names]
        size, room = max(map(len, voices)) + SAMPLE_RATE // 2, recognition.ROOMS[index % 6]
        sides = {s: scenes.read_audio(data_dir / "rirs" / f"reverb_{room}{s}.wav") for s in "AB"}
        voices = [np.pad(voice, (0, size - len(voice))) for voice in voices]
        taps = [side[source.MICS[n_mics]] for side in sides.values()][:n_talkers]
        quiet = scenes.mix(room, voices, taps, index, size)
        kind = source.NOISES[index // 3 % 4]
        noise = scenes.read_audio(data_dir / "noise" / f"{kind}.flac")[0]
        how = f"noisy1x{n_mics}", index, voices, sides, noise, kind == "keyboard"
        field = source.noisy(*how, 0, size).mixture - source.noisy(*how, np.inf, size).mixture
        speech = quiet.mixture.numpy()
        mixture = speech + field * speech[0].std() / field[0].std() * 10 ** (-snr / 20)
        said = [recognition.words(texts[name]) for name in names]
        yield Conversation(mixture.astype(np.float32), quiet.references.numpy(), []), said


def words(args: argparse.Namespace) -> None:
    from pystoi import stoi

    recognise, rows = recognition.recogniser(args.model), []
    for snr in args.snrs:
        totals = np.zeros((len(WORD_SIZES), 2, 4))  # Words, errors, talkers and STOI.
        for size, by_method in zip(WORD_SIZES, totals, strict=True):
            for scene, said in spoken_in_noise(args.data, *size, snr):
                for method, total in zip((told, removing(args)), by_method, strict=True):
                    tracks = method(scene)
                    wrong = recognition.errors(said, [*map(recognise, tracks)])
                    clarity = max(
                        sum(
                            stoi(*pair, SAMPLE_RATE)
                            for pair in zip(scene.images, order, strict=True)
                        )
                        for order in itertools.permutations(tracks)
                    )
                    total += sum(map(len, said)), wrong, len(said), clarity
        labels = [*(f"{n}×{m}" for n, m in WORD_SIZES), "All"]
        for label, total in zip(labels, [*totals, totals.sum(0)], strict=True):
            n_words, wrong, n_talkers, clarity = total.T
            cells = [f"{x:.1f}" for x in 100 * wrong / n_words] + [
                f"{x:.3f}" for x in clarity / n_talkers
            ]
            rows.append([f"{snr:g}", label, int(n_words[0]), *cells])
    header = ["SNR (dB)", "Talkers × microphones", "Words"]
    header += [f'{figure}, `"{noise}"`' for figure in ("WER (%)", "STOI") for noise in NOISES]
    timing.print_table(f"Heard by {args.model}", header, rows)


def speed(args: argparse.Namespace) -> None:
    rows: list[Any] = []
    for name in args.suites:
        scene = everyday(args.data, name)[0]
        calls = {noise: functools.partial(told, scene, noise=noise) for noise in NOISES}
        rows.append([f"`separate`, `{name}`", *timing.compare(calls, args.repeats).values()])
    for name in ("talk2x2", "talk3x4"):
        talk = conversations.suite_scene(args.data, name, 0).mixture, SAMPLE_RATE
        runs = {n: functools.partial(torchiva.separate_talkers, *talk, noise=n) for n in NOISES}
        rows.append([f"`separate_talkers`, `{name}`", *timing.compare(runs, 2).values()])
    table = [[name, 1000 * kept, removed / kept] for name, kept, removed in rows]
    timing.print_table("One thread", ["Call", '`"keep"` (ms)', '`"remove"`, times that'], table)


def realism(args: argparse.Namespace) -> None:
    """The linear default on the simulator's people, round the live recordings' circle."""
    corpus, rows = find_corpus([args.data / "speech_train"], None, None, print), []

    def simulated(motion: str, n_mics: int, index: int) -> Conversation:
        rng, size = np.random.default_rng([n_mics, index]), np.array(simulate.SIZES["medium1"])
        centre, angles = size * (0.47, 0.45, 0.3), rng.uniform(0, 360) + np.array([0, 120, 240])
        seats = simulate.on_circle(angles, 1) * rng.uniform(0.7, 1.3, (3, 1)) + (0, 0, 0.4)
        mics = simulate.on_circle(90 * np.arange(n_mics), 0.1)
        room = Room(size, simulate.T60S["medium1"], centre + mics, centre + seats, 0.8, 1.5)
        conditions = Conditions(2, n_mics, 8 * SAMPLE_RATE, 30, motion=motion, spread_db=0)
        scene = render(conditions, corpus, rng, room)
        return Conversation(scene.mixture.numpy(), scene.images.numpy(), scene.script)

    for motion, live in (("fixed", None), ("sway", "still"), ("walk", "walker")):
        rows.append(row := list[object]([motion]))
        for n_mics in (2, 4):
            row.append(gains(told, [simulated(motion, n_mics, k) for k in range(24)]).mean())
            row.append(live and gains(told, everyday(args.data, f"{live}{n_mics}")).mean())
    header = [
        "Motion",
        *(f"{kind}, {n} microphones" for n in (2, 4) for kind in ("Simulated", "Live")),
    ]
    timing.print_table('SDR gain in dB with noise="keep"', header, rows)


TABLES = suites, harm, talk, clean, fullband, denoisers, fastmnmf2, words, speed, realism


def main(argv: Sequence[str] | None = None) -> None:
    parser = tables.parser_for("noise", __doc__, TABLES)
    parser.add_argument("--suites", nargs="+", choices=SUITES + WALKERS, default=SUITES)
    parser.add_argument("--draws", choices=("quick", "tuning", "all"), default="quick")
    parser.add_argument("--denoiser", type=Path, help="weights in place of the shipped ones")
    parser.add_argument("--prior", type=Path, help="a prior in place of the shipped one")
    parser.add_argument("--limit", type=float, default=NOISE_LIMIT_DB, help="in dB")
    parser.add_argument("--frames", type=int, nargs="+", default=[128, 256], help="FastMNMF2's ms")
    parser.add_argument("--peer-iterations", type=int, default=30, help="default: %(default)s")
    parser.add_argument("--snrs", type=float, nargs="+", default=[5, 15], help="for words, in dB")
    parser.add_argument("--model", default="openai/whisper-tiny", help="default: %(default)s")
    parser.add_argument("--repeats", type=int, default=10, help="timed rounds")
    tables.run(parser, argv, TABLES)


if __name__ == "__main__":
    main()
