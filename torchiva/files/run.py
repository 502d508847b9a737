"""Run one process's share of a job: plan it, do what is left and keep the report."""

import os
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing, suppress
from numbers import Integral
from pathlib import Path
from typing import Any, cast

from ..base.choices import Count, check_inputs, check_names
from ..base.errors import InputError, as_value_error, printable
from ..base.limits import MEMORY_MIB
from ..io.cache import DecodedCache
from ..io.text import read_text_file
from ..recording.findings import Finding, summary
from .corpora import is_corpus, listed_recordings
from .discovery import find_recordings, read_list
from .gathering import GatheredCuts
from .plan import Job, Planner
from .progress import Listener, Run
from .report import Outcome, Report
from .request import DEFAULT_METHOD, Options, Recording, Settings
from .writing import SCRATCH, workspace

PathLike = str | os.PathLike[str]


def separate_files(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    n_src: Count | None = None,
    turns: PathLike | None = None,
    ref_mic: int | str | None = None,
    channels: Sequence[int] | None = None,
    mono_files: bool = False,
    reverb: str | None = None,
    prior: PathLike | None = None,
    method: str = DEFAULT_METHOD,
    n_iter: int | None = None,
    n_fft: int | None = None,
    hop_length: int | None = None,
    plot: bool = False,
    overwrite: bool = False,
    device: Any = "cpu",
    backend: str = "auto",
    memory: int = MEMORY_MIB,
    rank: int = 0,
    world_size: int = 1,
    rest: bool = False,
    noise: str | None = None,
    noise_limit: float | None = None,
    denoiser: PathLike | None = None,
    enroll: Mapping[str, PathLike] | None = None,
    streams: Sequence[int] | None = None,
    align: bool = True,
    offsets: Sequence[float] | None = None,
    format: str = "wav",
    bits: int | None = None,
    rate: int | None = None,
    name_tracks: bool = False,
    split_turns: bool = False,
    blind: bool = False,
) -> list[dict[str, Any]]:
    """``torchiva separate`` as a function: files and folders of any format and length, resumable.

    Each option is the command's flag of that name. What the command would print as a warning or
    an error is issued as a warning, and a recording that fails does not stop the others.

    Args:
        inputs: One file or folder, or several. A ``wav.scp`` or a lhotse manifest stands for the
            recordings that it lists.
        output: The folder for the results.
        rank: With ``world_size``, takes only every so many recordings, as under ``torchrun``.

    Returns:
        Each recording's line of ``report.jsonl``, in the order of the inputs. Its ``"status"`` is
        ``"ok"`` or ``"error"``.

    Raises:
        ValueError: For options or inputs with which nothing could be done.

    Example:
        >>> (line,) = separate_files("torchiva-demo/meeting.wav", "talkers")
        >>> line["outputs"][-1], line["turns"]
        ('meeting/source_3.wav', 'meeting/turns.rttm')
    """
    if isinstance(channels, Iterable) and not isinstance(channels, str):
        channels = tuple(map(_plain, channels))
    check_names({} if enroll is None else enroll)
    check_inputs(streams, offsets)
    if turns is not None:
        turns = Path(_path_of("turns", turns, "separate_talkers takes a list"))
    samples = {
        k: _path_of("enroll", x, "Pipeline takes waveforms") for k, x in (enroll or {}).items()
    }
    if denoiser is not None:
        denoiser = _path_of("denoiser", denoiser, "Pipeline takes a Denoiser")
    settings = Settings(
        method=method,
        n_iter=_plain(n_iter),
        n_src=_plain(n_src),
        ref_mic=_plain(ref_mic),
        channels=cast(Any, channels),
        n_fft=_plain(n_fft),
        hop_length=_plain(hop_length),
        prior=None if prior is None else _path_of("prior", prior, "priors.save writes one"),
        reverb=reverb,
        turns=turns,
        noise=noise,
        noise_limit=noise_limit,
        denoiser=denoiser,
        enroll=tuple(samples.items()),
        streams=None if streams is None else tuple(map(_plain, streams)),
        align=bool(align),
        offsets=None if offsets is None else tuple(map(float, offsets)),
        format=format,
        bits=_plain(bits),
        rate=_plain(rate),
        name_tracks=bool(name_tracks),
        split_turns=bool(split_turns),
        blind=bool(blind),
    )
    options = Options(backend, str(device), _plain(memory), overwrite, plot, rest)
    if not 0 <= rank < world_size:
        raise ValueError(f"rank={rank} is not a rank of world_size={world_size}")
    paths = [Path(path) for path in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    folder, share = Path(os.path.realpath(output)), slice(rank, None, world_size)
    with as_value_error():
        settings.check()
        options.check()
        recordings, notes = recordings_in(paths, folder, mono_files, settings)
        run = do_share(recordings, folder, settings, options, Listener(), share)
    outcomes = [run.outcomes[recording] for recording in recordings[share]]
    messages = [f"{one.recording}: {line}" for one in outcomes for line in _problems(one)]
    for message in [*notes, *messages]:
        warnings.warn(printable(message), stacklevel=2)
    return [*map(run.report.line, outcomes)]


def _problems(outcome: Outcome) -> Sequence[str | None]:
    if outcome.manifest is None:
        return [outcome.error]
    return summary(Finding(**one) for one in outcome.manifest.findings) or outcome.manifest.warnings


def _plain(value: Any) -> Any:
    """NumPy's integers cannot go into a manifest."""
    return int(value) if isinstance(value, Integral) and not isinstance(value, bool) else value


def _path_of(name: str, value: object, remedy: str) -> str:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a file's path, not a {type(value).__name__}; {remedy}")
    return os.fspath(value)


def recordings_in(
    paths: Sequence[Path],
    output: Path,
    mono_files: bool,
    settings: Settings,
    listed: tuple[bytes, Path] | None = None,
) -> tuple[list[Recording], list[str]]:
    """The recordings, and lines about the files and the segments that were passed over.

    ``listed`` are the content and the path of a list of more.
    """
    others: Counter[str] = Counter()
    corpora = {
        path: read_text_file(path) for path in paths if is_corpus(path) and not path.is_dir()
    }
    files = [path for path in paths if path not in corpora]
    if listed is not None and is_corpus(listed[1], listed[0]):
        corpora[listed[1]] = listed[0]
    elif listed is not None:
        files += read_list(*listed)
    entries, notes = listed_recordings(corpora, mono_files, settings)
    recordings = find_recordings(files, output, mono_files, others) + entries
    if not recordings:
        where = ", ".join(map(str, paths)) or "the list"
        raise InputError(f"no audio files in {where}; name files with other extensions directly")
    kinds = ", ".join(
        f"{count} {suffix or 'without one'}" for suffix, count in others.most_common(5)
    )
    count = f"{others.total()} file{'s' * (others.total() > 1)}"
    line = f"passed over {count} by extension ({kinds}); name any that hold audio directly"
    return recordings, [line, *notes] if others else notes


def do_share(
    recordings: Sequence[Recording],
    output: Path,
    settings: Settings,
    options: Options,
    listener: Listener,
    share: slice,
) -> Run:
    """Separate those of ``recordings[share]`` that are not done.

    Shares are cut from all recordings, done or not, so ranks agree whenever each of them starts.
    """
    planner, scratch = Planner(recordings, output, settings, options), output / SCRATCH
    scratch.mkdir(parents=True, exist_ok=True)
    with workspace(scratch) as drafts, closing(DecodedCache(drafts)) as cache:
        report, jobs = Report(output, scratch, drafts), []
        run = Run(settings, options, listener, drafts, report, planner.ownership, cache)
        all_cuts = GatheredCuts(report, scratch, drafts)
        try:
            for plan in (planner.plan(one, report, cache) for one in recordings[share]):
                if isinstance(plan, Job):
                    jobs.append(plan)
                else:
                    run.finish(plan)
            if jobs:
                listener.starting()
                from .execute import do_jobs

                do_jobs(jobs, run)
        finally:
            with suppress(OSError):  # An untidy report is still a true one.
                run.report.tidy()
        all_cuts.update(settings.split_turns)
    return run
