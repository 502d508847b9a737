"""``torchiva separate``."""

import os
from contextlib import closing
from dataclasses import fields
from pathlib import Path
from typing import Any, BinaryIO

import click

from ..base.choices import AUTO, BACKENDS, FORMATS, NOISE_LIMIT_DB, NOISES, OWN, REVERBS
from ..files.request import DEFAULT_METHOD, METHODS, SPEECH_PRIOR, Options, Settings
from .common import (
    POSITIVE,
    GroupedCommand,
    number_or_word,
    one_line_errors,
    process_rank,
    usage_errors,
)

_HEADINGS = {
    "Most used": "--output --n-src --blind --noise --reverb --plot --overwrite",
    "Inputs": "--mono-files --list --channels --ref-mic --streams --align --offsets",
    "Who speaks": "--enroll --turns --name-tracks",
    "Files to write": "--format --bits --rate --split-turns --rest",
    "Models and methods": "--prior --noise-limit --denoiser --method --n-iter --n-fft --hop-length",
    "Hardware": "--device --memory --backend",
}


def _parse_samples(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> tuple[tuple[str, str], ...]:
    for text in texts:
        if not all(text.partition("=")):
            raise click.BadParameter(f"{text!r} is no name with a file; write ann=ann.wav")
    return tuple((name, os.path.expanduser(x)) for name, _, x in (t.partition("=") for t in texts))


def _parse_offsets(
    context: click.Context, option: click.Parameter, text: str | None
) -> tuple[float, ...] | None:
    try:
        return None if text is None else tuple(map(float, text.split(",")))
    except ValueError:
        raise click.BadParameter(f"{text!r} is no list of seconds; write 0,-2.3") from None


def _parse_channels(
    context: click.Context, option: click.Parameter, text: str | None
) -> tuple[int, ...] | None:
    if text is None:
        return None
    channels: list[int] = []
    for part in text.split(","):
        first, dash, last = (word.strip() for word in part.partition("-"))
        last = last if dash else first
        if not (first.isdecimal() and last.isdecimal() and int(first) <= int(last) < 2**16):
            raise click.BadParameter(f"{part!r} is no number or range; write 0,2 or 0-3")
        channels += range(int(first), int(last) + 1)
    return tuple(channels)


@click.command(cls=GroupedCommand, headings=_HEADINGS)
@click.argument(
    "inputs", nargs=-1, type=click.Path(path_type=Path, readable=False), metavar="IN..."
)
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    metavar="OUT",
    help="Folder for the results.",
)
@click.option(
    "--list",
    "path_list",
    type=click.File("rb"),
    metavar="FILE",
    help="Take more inputs from FILE, one a line, or from Kaldi's wav.scp or a lhotse manifest; - "
    "is standard input.",
)
@click.option(
    "--mono-files",
    is_flag=True,
    help="Each microphone has its own file, as in talk_ch1.wav or ep1_host.wav.",
)
@click.option(
    "--channels",
    callback=_parse_channels,
    metavar="LIST",
    help="Use only these channels, counted from 0: 0,2 or 0-3.",
)
@click.option(
    "--streams",
    callback=_parse_channels,
    metavar="LIST",
    help="Use only these audio streams of a file, counted from 0.  [default: all]",
)
@click.option(
    "--align/--no-align",
    default=True,
    help="Find the channels' offsets, drifts and lost samples, or take them as they are.",
)
@click.option(
    "--offsets",
    callback=_parse_offsets,
    metavar="LIST",
    help="Align by hand: how many seconds later the same sound comes in each file or channel.",
)
@click.option(
    "--ref-mic",
    callback=number_or_word,
    metavar=f"N|{OWN}",
    help="The channel that the sources add up to, or each talker's own.  "
    "[default: own if each has one, or else the first]",
)
@click.option(
    "--n-src",
    callback=number_or_word,
    metavar=f"N|A-B|{AUTO}",
    help="Number of talkers, or a range such as 2-4.  [default: found, or with --blind one per "
    "channel]",
)
@click.option(
    "--blind",
    is_flag=True,
    help="Give linear sources of any sound, quickly, and look for no talkers or turns.",
)
@click.option(
    "--enroll",
    multiple=True,
    callback=_parse_samples,
    metavar="NAME=FILE",
    help="Find the talkers, and give the one with FILE's voice this name. Repeat it for others.",
)
@click.option(
    "--turns",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    metavar="FILE",
    help="Take who spoke when from this RTTM file, Kaldi segments or lhotse supervisions, and name "
    "the tracks after its speakers.",
)
@click.option(
    "--method",
    type=click.Choice([DEFAULT_METHOD, *METHODS], case_sensitive=False),
    default=DEFAULT_METHOD,
    metavar="NAME",
    help=f"One algorithm in place of the default recipe: {', '.join(METHODS)}.",
)
@click.option("--n-iter", type=POSITIVE, metavar="N", help="Iterations of --method.")
@click.option(
    "--prior",
    metavar=f"{SPEECH_PRIOR}|FILE",
    help="Use the trained speech prior, or one that `torchiva train` saved.",
)
@click.option(
    "--reverb",
    type=click.Choice(REVERBS, case_sensitive=False),
    metavar="MODE",
    help="keep each talker's reverberation, remove it, or ignore it, which is fastest.  "
    "[default: keep, or ignore with --method]",
)
@click.option(
    "--noise",
    type=click.Choice(NOISES, case_sensitive=False),
    metavar="MODE",
    help="keep the noise, or remove it.  [default: remove, or keep with --blind]",
)
@click.option(
    "--noise-limit",
    type=float,
    metavar="DB",
    help=f"Remove noise, but turn nothing down by more than this.  [default: {NOISE_LIMIT_DB:g}]",
)
@click.option(
    "--denoiser", metavar="FILE", help="Remove noise with a model that `torchiva train` saved."
)
@click.option(
    "--n-fft",
    type=POSITIVE,
    metavar="N",
    help="Samples in a frame.  [default: 0.2 to 0.4 s, or the prior's own]",
)
@click.option(
    "--hop-length",
    type=POSITIVE,
    metavar="N",
    help="Samples between frames.  [default: a quarter frame]",
)
@click.option(
    "--format",
    type=click.Choice(FORMATS, case_sensitive=False),
    default=Settings.format,
    show_default=True,
    help="The tracks' file format.",
)
@click.option(
    "--bits",
    type=int,
    metavar="N",
    help="16, 24, or 32 for floats. Integers are turned down where they would clip.  "
    "[default: 32, or 24 for flac]",
)
@click.option(
    "--rate", type=int, metavar="HZ", help="The tracks' sample rate.  [default: the input's]"
)
@click.option(
    "--name-tracks",
    is_flag=True,
    help="Name each talker's track after their own microphone's file or iXML name.",
)
@click.option(
    "--split-turns",
    is_flag=True,
    help="Also write a file for each turn, and a lhotse manifest of them.",
)
@click.option(
    "--plot", is_flag=True, help="Also draw spectrograms and who spoke when, in plot.png."
)
@click.option("--rest", is_flag=True, help="Write rest.wav even if it is only steady noise.")
@click.option("--overwrite", is_flag=True, help="Replace results of other audio or other settings.")
@click.option(
    "--device", default=Options.device, metavar="NAME", show_default=True, help="cpu, cuda, ..."
)
@click.option(
    "--backend",
    type=click.Choice(BACKENDS, case_sensitive=False),
    default=Options.backend,
    metavar="NAME",
    show_default=True,
    help="auto, native, cuda, tensor or reference.",
)
@click.option(
    "--memory",
    type=POSITIVE,
    default=Options.memory,
    metavar="MIB",
    show_default=True,
    help="Budget for the audio being worked on.",
)
def separate(
    inputs: tuple[Path, ...],
    output: Path,
    path_list: BinaryIO | None,
    mono_files: bool,
    **choices: Any,
) -> None:
    """Separate recordings into one file per talker.

    IN is an audio or video file of any length, or a folder, which is searched recursively. The
    results are OUT/<name>/source_1.wav, source_2.wav, ..., turns.rttm, and a line in
    OUT/report.jsonl. After an interruption, the same command finishes what is left.

    \b
      torchiva separate meeting.mp4 -o out
      torchiva separate duet.wav -o out --blind
      torchiva separate a-file-for-each-mic/ -o out --mono-files
    """
    from ..files.run import do_share, recordings_in
    from .console import Console
    from .ranks import failing_last, read_on_every_rank

    if not inputs and path_list is None:
        raise click.UsageError("name a file or folder to separate, or give --list")
    options = Options(**{field.name: choices.pop(field.name) for field in fields(Options)})
    settings = Settings(**choices)
    with usage_errors():
        settings.check()
    rank, world_size = process_rank()
    output = Path(os.path.realpath(output))

    with one_line_errors(output), failing_last(rank, world_size):
        options.check()
        listed = None
        if path_list is not None:
            source = Path(getattr(path_list, "name", "-"))
            listed = read_on_every_rank(path_list, world_size), source
        recordings, notes = recordings_in(inputs, output, mono_files, settings, listed)
        prefix = f"[rank {rank}/{world_size}] " if world_size > 1 else ""
        with closing(Console(len(recordings[rank::world_size]), prefix)) as console:
            for note in notes if rank == 0 else ():
                console.note(note)
            do_share(recordings, output, settings, options, console, slice(rank, None, world_size))
        console.summarise(output)
        if console.counts["failed"]:
            raise click.exceptions.Exit(1)
