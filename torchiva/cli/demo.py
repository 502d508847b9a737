"""``torchiva demo``."""

import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ..base.atomic import write_atomically

if TYPE_CHECKING:
    import numpy as np

# Two microphones, then each voice alone at the first of them.
RECORDING = Path(__file__).with_name("demo.flac")
# For the manual's examples. examples/make_demo_recordings.py makes all three.
EXAMPLES = {"meeting": "three talkers in turns", "podcast": "two with a microphone each"}


@click.command(short_help="Separate a bundled recording, and write two more to try.")
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default="torchiva-demo",
    show_default=True,
    metavar="OUT",
    help="Folder for the audio before and after.",
)
@click.option("--overwrite", is_flag=True, help="Replace other files of the same names.")
def demo(output: Path, overwrite: bool) -> None:
    """Separate a bundled recording of two voices, and write two more to try."""
    import soundfile
    import torch

    from ..frontend.separator import Separator

    audio, sample_rate = soundfile.read(RECORDING, dtype="float32")
    mixture, voices = audio.T[:2].copy(), audio.T[2:]
    x = torch.from_numpy(mixture)
    separator = Separator(sample_rate, reverb="keep")
    with torch.inference_mode():
        separator(x[:, :sample_rate])  # Keeps one-off set-up out of the time.
        start = time.perf_counter()
        sources = separator(x).numpy()
        elapsed = time.perf_counter() - start
        backend = separator.iva.backend_for(separator.stft(x))

    results = {"mixture.wav": mixture, "source_1.wav": sources[:1], "source_2.wav": sources[1:]}
    for name in EXAMPLES:
        results[f"{name}.wav"] = soundfile.read(RECORDING.with_stem(name), dtype="float32")[0].T
    _save(results, sample_rate, output, overwrite)
    seconds = x.shape[1] / sample_rate
    before = _si_sdr(mixture[[0, 0]], voices)
    after = max(_si_sdr(sources, voices), _si_sdr(sources[::-1], voices))
    click.echo(f"Two synthetic voices in a simulated room, two microphones, {seconds:.1f} s")
    click.echo(f"Gain     {after - before:.1f} dB (SI-SDR, from {before:.1f} to {after:.1f} dB)")
    click.echo(f"Time     {elapsed * 1000:.0f} ms ({seconds / elapsed:.0f} times real time)")
    click.echo(f"Backend  {backend}")
    click.echo(f"Before   {output / 'mixture.wav'}")
    click.echo(f"After    {output / 'source_1.wav'}, {output / 'source_2.wav'}")
    for name, content in EXAMPLES.items():
        click.echo(f"To try   {output / f'{name}.wav'}: {content}")


def _si_sdr(estimates: "np.ndarray", references: "np.ndarray") -> float:
    """The mean scale-invariant signal-to-distortion ratio of (sources, samples), in dB."""
    import numpy as np

    estimates, references = estimates.astype(float), references.astype(float)
    shared = (estimates * references).sum(axis=1) ** 2 / (references**2).sum(axis=1)
    return float(np.mean(10 * np.log10(shared / ((estimates**2).sum(axis=1) - shared))))


def _save(results: dict[str, "np.ndarray"], rate: int, output: Path, overwrite: bool) -> None:
    """Replaces the files of an earlier demo, recognised by its mixture, but no others."""
    import io

    import soundfile

    contents = {}
    for name, audio in results.items():
        buffer = io.BytesIO()
        soundfile.write(buffer, audio.T, rate, format="WAV")
        contents[output / name] = buffer.getvalue()
    mixture = output / "mixture.wav"
    try:
        is_ours = mixture.is_file() and mixture.read_bytes() == contents[mixture]
        in_the_way = [path for path in contents if path.exists()]
        if is_ours:  # Only the sources may differ from one run to the next.
            inputs = (path for path in in_the_way if path.stem in EXAMPLES)
            in_the_way = [path for path in inputs if path.read_bytes() != contents[path]]
        if in_the_way and not overwrite:
            raise click.ClickException(
                f"{in_the_way[0]} exists; add --overwrite or choose another -o"
            )
        output.mkdir(parents=True, exist_ok=True)
        for path, content in contents.items():
            write_atomically(path, content)
    except OSError as error:
        raise click.ClickException(
            f"cannot write to {output}: {error.strerror}; choose another -o"
        ) from error
