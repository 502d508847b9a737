"""Old module paths and pickle migrations: all that keeps earlier releases' names working.

A former module is a stand-in that looks each name up in its new homes, on first use.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

# The paths that a release's pickles or its reference name, and where their members are now.
_FORMER_MODULES = {
    "grid": ["priors.grid"],
    "solver": ["iva.backends", "iva.core.loop"],
    "analysis": [],
    "analysis.alignment": ["recording.prepare.alignment"],
    "analysis.channels": ["recording.prepare.channels"],
    "analysis.diarization": ["recording.talkers.turns"],
    "longform": [],
    "longform.talkers": ["recording.pipeline"],
    "reverb": ["frontend.reverb"],
    **{
        f"{old}.{name}": [f"frontend.reverb.{name}"]
        for old in ("reverb", "enhance")
        for name in ("dereverberation", "postfilter", "wpe", "regression")
    },
    **{f"stream.{name}": [] for name in ("activity", "fitting", "framing", "memory", "tracker")},
    **{
        name: [f"iva.{name}"]
        for name in ("backends", "core", "core.loop", "core.side_inputs", "methods", "solution")
    },
    "enhance": [],
    "checks": ["base.checks"],
    "stage": ["iva.core.stage"],
    "layers": ["iva.layers", "iva.methods", "compat"],
    "waveform": ["frontend.separator", "recording.clips"],
    **{
        name: [f"frontend.{name}"]
        for name in (
            "stft",
            "denoise",
            "denoise.denoiser",
            "denoise.networks",
            "geometry",
            "export",
        )
    },
    **{
        name: [f"recording.{name}"]
        for name in (
            "findings",
            "prepare",
            "prepare.aligner",
            "prepare.alignment",
            "prepare.channels",
            "prepare.clocks",
            "prepare.tones",
            "talkers",
            "talkers.turns",
            "talkers.diarization",
        )
    },
    "pipeline": [],
    "pipeline.presets": ["recording.clips", "recording.pipeline"],
    "pipeline.api": ["recording.pipeline"],
    "pipeline.echoes": ["recording.prepare.echo_canceller"],
    "pipeline.treble": ["frontend.treble"],
    **{
        f"pipeline.{name}": [f"recording.{name}"]
        for name in ("result", "check", "following", "gates", "segments", "stitching")
    },
}
_FORMER_HOMES = {"priors.neural": ["priors.network"]}
_FORMER_NAMES = {"_Peers": "Peers", "_WholeSpectrum": "WholeSpectrum", "_Blend": "Blend"}
# The parts of a pickled stream. They open as `_Retired`, for `resume_stream` to read.
_RETIRED = {"Activity", "Block", "Fit", "Fitter", "Framer", "Memory", "Tracker"}
_RENAMED = {"Solution": {"_spreading": "_mixing"}}
_ADDED: dict[str, dict[str, Any]] = {
    "Separator": {"_reverb": "ignore", "_noise": "keep", "_one_fit": None},
    "Neural": {"joint": False},
    "Postfilter": {"crosstalk_taps": 6, "least_gain": 0.1, "refit": True},
}
_DERIVED: dict[str, dict[str, Callable[[dict[str, Any]], Any]]] = {
    "Solution": {"_found": lambda state: state["demixing"].detach().clone()},
}


class Migrated:
    """A base for classes whose attributes have changed since a release pickled them."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        for kind in type(self).__mro__:
            names, added = _RENAMED.get(kind.__name__, {}), _ADDED.get(kind.__name__, {})
            state = added | {names.get(name, name): value for name, value in state.items()}
            derived = _DERIVED.get(kind.__name__, {}).items()
            state |= {name: derive(state) for name, derive in derived if name not in state}
        getattr(super(), "__setstate__", vars(self).update)(state)


def _without_padding(spectra: Any, grid: Any) -> Any:
    """A pickled solution calls this for its input."""
    return grid.masked(spectra.reshape(-1, *spectra.shape[-3:])).reshape(spectra.shape)


class _Retired:
    """Holds an object's attributes, or the ``fields`` of a named tuple."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> "_Retired":
        retired = super().__new__(cls)
        retired.fields = fields
        return retired


def resume_stream(stream: Any, state: dict[str, Any]) -> None:
    """Set ``stream`` up from 0.3's state, with its options, its filters and its held audio."""
    import numpy as np

    options = {"memory_seconds": state["_memory"], "device": state["_device"], "reverb": "keep"}
    stream.__init__(state["_sample_rate"], state["_n_mics"], state["_iva"], **options)
    tracker, framer, learner = state["_tracker"], state["_framer"], stream._worker.learner
    if tracker._fit is not None:
        # Filters within a frame, ``(mics, sources, 1, freq)``, become tapered impulse responses.
        filters = tracker._fit.fields[1][stream._channels, :, 0].cpu().numpy().swapaxes(0, 1)
        taps = np.fft.fftshift(np.fft.irfft(filters), -1)
        size = taps.shape[-1]
        ahead = (0, 0), (0, 0), (stream._layout.lead - size // 2, 0)
        learner.model.use(np.pad(taps * np.hanning(size + 1)[:-1], ahead).astype(np.float32))
        learner.model.due = min(len(tracker._memory._blocks), stream._layout.blocks(4))
        stream._worker.filters = learner.filters()
        stream._start_recording()
    stream._form, stream._ready = state["_form"], framer._ready.cpu().numpy()
    stream._n_held = stream._ready.shape[1]
    waiting = np.hstack([part.cpu().numpy() for part in framer._waiting])
    stream._push(waiting[stream._channels, framer._n_to_skip :], learns=True)


def former_members(path: str) -> Callable[[str], Any]:
    """The ``__getattr__`` of the module ``path``, for the members that it has lost."""

    def find(name: str) -> Any:
        if path.startswith("stream.") and name in _RETIRED:
            return _Retired
        name = _FORMER_NAMES.get(name, name)
        # Tools probe every module for special names, which must not load torch.
        for home in [] if name.startswith("__") else (_FORMER_MODULES | _FORMER_HOMES)[path]:
            if hasattr(module := import_module(f"torchiva.{home}"), name):
                return getattr(module, name)
        raise AttributeError(f"module 'torchiva.{path}' has no attribute {name!r}")

    return find


for _path in _FORMER_MODULES:
    _module = sys.modules[f"torchiva.{_path}"] = ModuleType(f"torchiva.{_path}")
    vars(_module).update(__getattr__=former_members(_path), __path__=[])
    _parent, _, _name = _module.__name__.rpartition(".")
    if _parent in sys.modules:
        setattr(sys.modules[_parent], _name, _module)


def open_settings(
    version: int, settings: dict[str, Any], is_blind: bool
) -> dict[str, tuple[Any, ...]]:
    """The options that a manifest's release lacked, with the values that its results stand for."""
    found: dict[str, tuple[Any, ...]] = {}
    if settings.get("reverb") is None:
        found["reverb"] = None, "ignore"
    if "noise" not in settings:
        found["noise"] = None, "keep"
    if version < 6 and is_blind:
        found["blind"] = False, True
    return found
