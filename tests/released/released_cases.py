"""What the fixtures hold, and how each is used. A release and today's code both run this file.

It may therefore use only public names.
"""

import io
import lzma
from pathlib import Path

import numpy as np
import soundfile
import torch

import torchiva
from torchiva import IVA, AuxIVA, FasterIVA, FastIVA, HybridIVA, Separator, Stage, priors
from torchiva.augment import Remix, Separate

RATE = 8000
# The lowest that a stream takes, as its pickle holds seconds of audio several times over.
STREAM_RATE = 1000
# Stands for the working folder in an output folder's files, which name inputs by absolute path.
WORKING_FOLDER = "/recordings"
SEPARATE = ["separate", "talk.wav", "-o", "out", "--n-fft", "64", "--prior", "prior.safetensors"]
CONVERSATION = ["separate", "room.wav", "-o", "tracks", "--turns", "turns.rttm"]
TRAIN = ["train", "speech", "--init", "prior.safetensors", "--talkers-per-step", "2"]
# From 0.4.0 on.
CUTS = ["separate", "room.wav", "-o", "cuts", "--turns", "turns.rttm", "--split-turns", "--rest"]
CUTS += ["--format", "flac"]
LISTED = ["separate", "--list", "wav.scp", "-o", "listed", "--n-fft", "64"]
MODELS = ["denoiser", "embedder", "tracker", "linker", "fusion"]
TURNS = [("host", 0, 3), ("guest", 1.8, 4.8)]


def store(value, path):
    torch.save(value, buffer := io.BytesIO())
    path.write_bytes(lzma.compress(buffer.getvalue()))


def unpacked(path):
    return io.BytesIO(lzma.decompress(path.read_bytes()))


def load(path, weights_only=False):
    return torch.load(unpacked(path), weights_only=weights_only)


def small_network():
    """With random weights throughout: an untrained network's output ignores most of them."""
    network = priors.Neural(n_bands=8, width=4, channels=2, frame_seconds=0.008)
    with torch.no_grad():
        for parameter in network.parameters():
            parameter += 0.2 * torch.randn_like(parameter)
    return network


def layers_with_state():
    stages = [Stage("pairwise", 2, priors.NMF()), Stage("ip2", 2, small_network())]
    return {
        "preset": AuxIVA(2, prior=small_network()),
        "stages": IVA(stages),
        "separator": Separator(RATE, prior=small_network()),
        "window": Separator(RATE, FasterIVA(2), n_fft=64, window=torch.linspace(0.5, 1, 64)),
    }


def layers():
    models = [priors.Laplace(), priors.Gauss(), priors.GeneralizedGauss(0.7), priors.NMF(3, seed=1)]
    models += [priors.Banded(300, 0.2), small_network()]
    stages = [Stage("evd", 4, tol=0.05, then="ip"), Stage("ip2", 1, normalize=True, repair=True)]
    return {
        "FasterIVA": FasterIVA(3),
        "FasterIVA-pairwise": FasterIVA(2, update="pairwise", ref_mic=1, repair=True),
        "FastIVA": FastIVA(3),
        "AuxIVA": AuxIVA(3, n_src=1),
        "AuxIVA-ip2": AuxIVA(2, "ip2", checkpoint=True, grad_iters=1),
        "HybridIVA": HybridIVA(4),
        "IVA-options": IVA(stages, start="microphones", sort=True, skip_pauses=True),
        **{f"IVA-{type(m).__name__}": IVA([Stage("ip", 3, m, normalize=True)]) for m in models},
        "Separator": Separator(RATE, n_fft=64),
        "Separator-callable-window": Separator(
            RATE, AuxIVA(3), n_fft=64, hop_length=32, window=torch.kaiser_window
        ),
    }


def layers_for_reverberation():
    """From 0.3.0 on. They take seconds of audio to find it, hence the low rate."""
    return {
        "keep": Separator(STREAM_RATE, reverb="keep"),
        "remove": Separator(STREAM_RATE, reverb="remove", ref_mic=1),
        "own": Separator(STREAM_RATE, reverb="keep", ref_mic="own"),
        "WPE": torchiva.WPE(2, n_iter=2),
    }


def layers_for_noise(weights):
    """From 0.4.0 on, as are the pipelines and streams. ``weights`` is a denoiser's file."""
    options = {"noise": "remove", "denoiser": torchiva.Denoiser(12, weights)}
    return {
        "Denoiser": torchiva.Denoiser(9, weights),
        "Separator": Separator(STREAM_RATE, reverb="keep", **options),
        "Separator-spare": Separator(STREAM_RATE, AuxIVA(3, n_src=1), **options),
    }


def pipelines(weights):
    steps = torchiva.steps
    configured = torchiva.Pipeline(
        ref_mic=1,
        reverb="keep",
        iva=AuxIVA(3, "ip2"),
        n_fft=128,
        rest=True,
        aligner=steps.Aligner(most_offset=2),
        channel_check=steps.ChannelCheck(dead_db=45),
        echo_canceller=steps.EchoCanceller(chunk_seconds=20),
        tone_finder=steps.ToneFinder(most_tones=64),
        diarizer=steps.Diarizer(most_talkers=5),
        segmenter=steps.Segmenter(chunk_seconds=10),
        treble=steps.Treble(n_iter=3),
        dereverberation=steps.Dereverberation(torchiva.WPE(3, n_iter=1)),
        postfilter=steps.Postfilter(crosstalk_taps=3, refit=True),
        gate=steps.Gate(after=0.5),
        denoiser=torchiva.Denoiser(6, weights),
        follower=steps.Follower(steadiness=0.05),
        stitcher=steps.Stitcher(fade=0.4),
        check=steps.SpeechCheck(margin_db=7),
    )
    prior = torchiva.Pipeline(prior=small_network(), noise="keep", gate=None)
    return {"default": torchiva.Pipeline(), "configured": configured, "prior": prior}


def streams():
    options = {"latency": 0.032, "realtime": False, "memory_seconds": 6}
    return {
        "default": torchiva.Stream(STREAM_RATE, 2, **options),
        "far end": torchiva.Stream(
            STREAM_RATE, 3, n_src="auto", noise="remove", far_end=2, **options
        ),
    }


def augmentations():
    first, second = (torch.Generator().manual_seed(seed) for seed in (1, 2))
    changes = {"gain_db": (-9, 3), "p_drop": 0.5, "p_swap": 0.8}
    return {
        "Remix": Remix(RATE, p=1, n_fft=32, generator=first, **changes),
        "Separate": Separate(RATE, p=0.7, source="random", n_fft=32, generator=second),
    }


def exportable_layer():
    return AuxIVA(1)


@torch.no_grad()
def run_layer(layer, inputs):
    if isinstance(layer, Separator):
        return layer(inputs["waveform"])
    if type(layer).__name__ == "Denoiser":
        return layer(inputs["waveform"], 1.5 * inputs["waveform"][0], STREAM_RATE)
    # The filters are the same in every frame, so a few frames tell as much as all.
    return layer(inputs["spectra"])[..., :4].clone()


def run_augmentation(augmentation, inputs):
    output, draws = augmentation(inputs["clips"], return_draws=True)
    return {"output": output, **draws._asdict()}


def run_solution(solution, inputs):
    names = ("sources", "demixing", "mixing", "images", "cost", "iterations", "switched_at")
    other = inputs["spectra"][..., :8]
    return {name: getattr(solution, name) for name in names} | {
        "applied": solution.apply(other),
        "warm start": AuxIVA(1).solve(inputs["spectra"], init=solution).demixing,
    }


def run_stream(stream, inputs):
    return torch.cat([stream(inputs["rest of the stream"]), stream.flush()], dim=-1)


def run_pipeline(pipeline, room):
    return pipeline(room, STREAM_RATE, turns=TURNS).tracks


def feed(stream, room):
    """The channel after the microphones, if there is one, is an unrelated far end."""
    channels = torch.cat([room, room[:1].flip(-1)])
    return stream(channels if "n_mics=3" in repr(stream) else room)


def write_speech(folder):
    """Eight buzzing voices. They come from a formula, so they need not be stored."""
    Path(folder).mkdir()
    time = np.arange(16000) / 16000
    for index in range(8):
        pitch = (100 + 17 * index) * (time + 0.01 * np.sin(9 * time + index))
        voice = sum(np.sin(2 * np.pi * k * pitch + k * k) / k for k in range(1, 36))
        syllables = np.sin((7 + index) * time) ** 4
        soundfile.write(Path(folder, f"{index}.wav"), 0.2 * voice * syllables, 16000, "FLOAT")


def flat_weights(path):
    state = priors.load(path).state_dict()
    return torch.cat([state[name].flatten() for name in sorted(state)])
