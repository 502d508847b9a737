"""Writes a release's fixtures into a new folder beside this file, named after its version.

Run it once for each release, on a checkout of that release with its kernel built:

    PYTHONPATH=CHECKOUT python tests/released/write_fixtures.py
"""

import io
import json
import lzma
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import public_interface
import released_cases as cases
import soundfile
import torch

import torchiva
from torchiva.recording.training.tasks import TASKS

HERE = Path(__file__).resolve().parent
# The public interface has no way to make these networks small.
SMALL = {
    "denoiser": {"channels": 1, "width": 6},
    "embedder": {"width": 4, "size": 4},
    "tracker": {"width": 2},
    "linker": {"width": 2, "n_members": 1},
    "fusion": {"channels": 1, "width": 2},
}


def bursts(n_samples, burst):
    """A mixture of two noises that come and go."""
    envelopes = torch.rand(2, n_samples // burst) ** 3 + 0.02
    sources = envelopes.repeat_interleave(burst, -1) * torch.randn(2, n_samples)
    return torch.tensor([[0.2, 0.1], [-0.05, 0.15]]) @ sources


def make_inputs():
    spectra = torch.stft(bursts(640, 64), 34, 20, window=torch.hann_window(34), return_complex=True)
    return {
        "spectra": spectra.contiguous(),
        "waveform": bursts(768, 64),
        "clips": torch.stack([bursts(384, 48) for _ in range(3)]),
        "rest of the stream": bursts(2000, 100),
    }


def command(*arguments):
    subprocess.run([sys.executable, "-m", "torchiva", *arguments], check=True)


def write_layers(folder, inputs):
    layers, stateful = cases.layers(), cases.layers_with_state()
    cases.store(layers, folder / "layers.pt.xz")
    cases.store({k: x.state_dict() for k, x in stateful.items()}, folder / "state_dicts.pt.xz")
    return {
        "layers": {name: cases.run_layer(x, inputs) for name, x in layers.items()},
        "state dicts": {name: cases.run_layer(x, inputs) for name, x in stateful.items()},
    }


def in_a_room():
    sources = (torch.rand(2, 24) ** 4).repeat_interleave(200, -1) * torch.randn(2, 4800)
    responses = 0.2 * torch.randn(2, 2, 400) * torch.exp(-torch.arange(400) / 90)
    responses[..., :2] = torch.tensor([[[1, 0], [0, 0.5]], [[0, 0.5], [1, 0]]])
    return 0.1 * torch.conv1d(sources, responses.flip(-1), padding=399)[:, :4800]


def write_echo(folder, inputs):
    layers, inputs = cases.layers_for_reverberation(), inputs | {"waveform": in_a_room()}
    cases.store(layers, folder / "echo.pt.xz")
    results = {name: cases.run_layer(x, inputs) for name, x in layers.items()}
    return {"room": inputs["waveform"], "echo": results}


def write_records(folder, inputs):
    audio = inputs["waveform"].numpy()
    records = [
        torchiva.separate_talkers(audio, cases.RATE, turns=[("a", 0, 0.09)]),
        torchiva.align(audio, cases.RATE),
        torchiva.check_channels(audio, cases.RATE),
    ]
    functions = {name: getattr(torchiva, name) for name in torchiva.__all__ if name.islower()}
    del functions["augment"], functions["priors"], functions["steps"]
    cases.store({"records": records, "functions": functions}, folder / "records.pt.xz")
    return {}


def write_augmentations(folder, inputs):
    both = cases.augmentations()
    for augmentation in both.values():
        augmentation(inputs["clips"])  # So that the generator's seed alone does not tell its state.
    cases.store(both, folder / "augmentations.pt.xz")
    return {"augmentations": {k: cases.run_augmentation(x, inputs) for k, x in both.items()}}


def write_solution(folder, inputs):
    solution = torchiva.HybridIVA(4, ref_mic=1).solve(inputs["spectra"][..., :20].clone(), 18)
    cases.store(solution, folder / "solution.pt.xz")
    return {"solution": cases.run_solution(solution, inputs)}


def write_stream(folder, inputs):
    stream = torchiva.Stream(cases.STREAM_RATE, 2, torchiva.AuxIVA(2, "ip2"))
    stream(bursts(3400, 100))  # Past the first fits, and into the next block.
    cases.store(stream, folder / "stream.pt.xz")
    return {"stream": cases.run_stream(stream, inputs)}


def write_program(folder, inputs):
    program = torch.export.export(cases.exportable_layer(), (inputs["spectra"],))
    for module in program.graph_module.modules():
        for node in module.graph.nodes:
            node.meta.pop("stack_trace", None)  # It holds this machine's paths.
    torch.export.save(program, buffer := io.BytesIO())
    (folder / "program.pt2.xz").write_bytes(lzma.compress(buffer.getvalue()))
    return {"program": cases.run_layer(program.module(), inputs), "torch": str(torch.__version__)}


def write_prior(folder, inputs):
    network = cases.small_network()
    torchiva.priors.save(network, "prior.safetensors")
    shutil.copy("prior.safetensors", folder)
    return {"prior": cases.run_layer(torchiva.Separator(cases.RATE, prior=network), inputs)}


def write_checkpoint(folder, inputs):
    cases.write_speech("speech")
    command(*cases.TRAIN, "-o", "run", "--steps", "4")
    shutil.copy("run.checkpoint", folder)
    before = cases.flat_weights("run")
    command(*cases.TRAIN, "-o", "run", "--steps", "5")
    return {"training": {"before": before, "after": cases.flat_weights("run")}}


def write_networks(folder, inputs):
    """Each other model's file, and the checkpoint of a step from it."""
    (folder / "networks").mkdir()
    for model in cases.MODELS:
        network = TASKS[model].network(**SMALL[model])
        for parameter in network.parameters():
            parameter.data += 0.2 * torch.randn_like(parameter)
        TASKS[model].file.save(network, Path(f"{model}.safetensors"))
        options = ["--model", model, "--init", f"{model}.safetensors", "--talkers-per-step", "2"]
        command("train", "speech", *options, "-o", model, "--steps", "1")
        for name in (f"{model}.safetensors", f"{model}.checkpoint"):
            shutil.copy(name, folder / "networks")
    return {}


def write_noise(folder, inputs):
    layers, inputs = cases.layers_for_noise("denoiser.safetensors"), {"waveform": in_a_room()}
    cases.store(layers, folder / "noise.pt.xz")
    cases.store({k: x.state_dict() for k, x in layers.items()}, folder / "noise_states.pt.xz")
    return {
        "noise": inputs | {"sources": {k: cases.run_layer(x, inputs) for k, x in layers.items()}}
    }


def write_pipelines(folder, inputs):
    pipelines, room = cases.pipelines("denoiser.safetensors"), in_a_room()
    short = room[:, :1000].numpy()
    records = [
        pipelines["configured"](short, cases.STREAM_RATE, turns=[("host", 0, 0.3)]),
        torchiva.Finding("count", "a message", "a remedy"),
        torchiva.steps.Clock(0.5, 1e-5),
        torchiva.steps.ChannelCheck()(torchiva.steps.Signal.of(short, cases.STREAM_RATE), [0, 1]),
        torchiva.WPE(1).solve(inputs["spectra"]),
    ]
    cases.store({"pipelines": pipelines, "records": records}, folder / "pipelines.pt.xz")
    tracks = {name: cases.run_pipeline(x, room) for name, x in pipelines.items()}
    return {"pipelines": {"room": room, "tracks": tracks}}


def write_streams(folder, inputs):
    streams, room = cases.streams(), in_a_room()
    for stream in streams.values():
        cases.feed(stream, room[:, :2500])
    cases.store(streams, folder / "streams.pt.xz")
    sources = {name: cases.feed(x, room[:, 2500:]) for name, x in streams.items()}
    return {"streams": {"room": room[:, 2500:].clone(), "sources": sources}}


def write_output(folder, inputs):
    soundfile.write("talk.wav", inputs["waveform"].T.numpy(), cases.RATE)
    soundfile.write("room.wav", in_a_room().T.numpy(), cases.STREAM_RATE)
    record = "SPEAKER room 1 {} 3.0 <NA> <NA> {} <NA> <NA>\n".format
    Path("turns.rttm").write_text(record(0.0, "host") + record(1.8, "guest"))
    Path("wav.scp").write_text("day1/rec:1 talk.wav\n")
    for name in ("talk.wav", "room.wav", "turns.rttm", "wav.scp"):
        shutil.copy(name, folder)
    for arguments in (cases.SEPARATE, cases.CONVERSATION, cases.CUTS, cases.LISTED):
        command(*arguments)
        output = arguments[arguments.index("-o") + 1]
        shutil.copytree(output, folder / output, ignore=shutil.ignore_patterns(".torchiva"))
        for path in (folder / output).rglob("*.json*"):
            path.write_text(path.read_text().replace(os.getcwd(), cases.WORKING_FOLDER))
    return {}


def write_interface(folder, inputs):
    text = json.dumps(public_interface.describe(), indent=1)
    # One line for each parameter and flag, so that the file can be read.
    text = re.sub(r"\[[^][{}]*\]", lambda found: json.dumps(json.loads(found[0])), text)
    text = re.sub(r'\{\s+"required"[^{}]*\}', lambda found: json.dumps(json.loads(found[0])), text)
    (folder / "interface.json").write_text(text + "\n")
    return {}


def main():
    if Path(torchiva.__file__).resolve().is_relative_to(HERE.parents[1]):
        sys.exit("This is the working tree's torchiva. Set PYTHONPATH to a release's checkout.")
    folder = HERE / torchiva.__version__
    folder.mkdir()  # A release's fixtures are never written twice.
    torch.manual_seed(0)
    inputs, results = make_inputs(), {}
    writers = [write_layers, write_augmentations, write_solution, write_stream, write_program]
    writers += [write_prior, write_checkpoint, write_output, write_interface]
    writers += [write_echo, write_records, write_networks, write_noise, write_pipelines]
    writers += [write_streams]
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for write in writers:
            results |= write(folder, inputs)
        os.chdir(HERE)
    cases.store({"inputs": inputs, **results}, folder / "results.pt.xz")


if __name__ == "__main__":
    main()
