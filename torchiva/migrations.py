"""Opens what earlier releases stored: manifests, and the pickles that named private things.

It imports nothing heavy at the top, because `torchiva --help` loads it.
"""

import struct
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

State = dict[str, Any]

# Two keys in the state of a module. The pickles that are migrated here have neither.
ARGUMENTS, FORMAT_KEY = "__arguments__", "_pickle_format"
FORMAT = 1
_UNLISTED_PLOT_WIDTH = 1100  # In pixels, in every release whose manifest left the plot out.

# The modules that those pickles name, apart from a 0.4 stream's, which today's name too.
_FORMER_MODULES = """
    analysis.alignment analysis.channels analysis.diarization audio.activity audio.signal
    augment.remix augment.separate backends checks core.loop denoise.denoiser denoise.networks
    enhance.dereverberation enhance.postfilter enhance.regression enhance.wpe export files.run
    findings geometry grid layers longform.talkers methods pipeline.api pipeline.check
    pipeline.echoes pipeline.following pipeline.gates pipeline.presets pipeline.result
    pipeline.segments pipeline.stitching pipeline.treble prepare.aligner prepare.alignment
    prepare.channels prepare.clocks prepare.tones priors.banded priors.base priors.classical
    priors.grid priors.network priors.neural priors.nmf priors.relative priors.storage recipes
    reverb.dereverberation reverb.postfilter reverb.wpe separation solution solver stage stft
    stream.activity stream.fitting stream.framing stream.live stream.memory stream.tracker
    subarrays talkers.diarization talkers.turns training.api waveform
"""
# Their private classes, of which only the attributes are needed.
_RETIRED = """
    Activity Block Fit Fitter Framer Memory Tracker Regression STFT
    Networks GainNetwork QualityNetwork _Context _Conv _Head _Stem
    Blend Peers WholeSpectrum _Blend _Peers _WholeSpectrum
"""
# The private names that must still run, and where they are. A solution works its cost out by most.
_PRIVATE_HOMES = {
    "Plan": "iva.core.loop",
    "cost_curve": "iva.backends",
    "without_padding": "base.checks",
    "Subarrays": "iva.subarrays",
    "joined_cost": "iva.subarrays",
    "_valid_channels": "iva.subarrays",
    "_without_padding": "migrations",
    "_Trained": "migrations",
}
_PUBLIC_MODULES = ("torchiva", "torchiva.priors", "torchiva.augment", "torchiva.steps")


class _FormerModules(MetaPathFinder, Loader):
    """Makes a stand-in for a module that is gone, when something imports it."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not name.startswith("torchiva."):
            return None
        if not any(f"torchiva.{x}.".startswith(f"{name}.") for x in _FORMER_MODULES.split()):
            return None
        # The caches that a moved package leaves in a clone pass for a package without an origin.
        real = PathFinder.find_spec(name, path)
        return real if real and real.origin else ModuleSpec(name, self, is_package=True)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = former_member
        if module.__name__ == "torchiva.layers":  # 0.4's way to register our operator with torch.
            import_module("torchiva.linalg")


sys.meta_path.insert(0, _FormerModules())


def former_member(name: str) -> Any:
    """What a pickle means by ``name``. This is the ``__getattr__`` of a module that has lost it."""
    if name in _RETIRED.split():
        return _Retired
    if name in _PRIVATE_HOMES:
        return getattr(import_module(f"torchiva.{_PRIVATE_HOMES[name]}"), name)
    # Tools probe every module for special names, which must not load torch.
    for module in map(import_module, () if name.startswith("_") else _PUBLIC_MODULES):
        if name in module.__all__:
            return getattr(module, name)
    raise AttributeError(f"torchiva has no {name!r}.")


class _Retired:
    """Holds an object's attributes, or the ``fields`` of a named tuple."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> "_Retired":
        retired = super().__new__(cls)
        if fields:
            retired.fields = fields
        return retired


class _Trained:
    """The recipe for a joint prior had a class of its own."""

    def __setstate__(self, state: State) -> None:
        blind = import_module("torchiva.iva.recipes").blind_stages(state["_stages"][0].prior)
        self.__class__ = former_member("IVA")
        self.__setstate__(state | {"_fallback": blind})


def _without_padding(spectra: Any, grid: Any) -> Any:
    """A solution called this for its input."""
    return grid.masked(spectra.reshape(-1, *spectra.shape[-3:])).reshape(spectra.shape)


def module_state(kind: type, state: State) -> State:
    """The ``state`` of one of our public modules, as today's pickles hold it."""
    if FORMAT_KEY in state:
        return state
    state, arguments = _without_retired(state), {}
    for base in kind.__mro__:
        if base.__name__ in _ARGUMENTS_OF:
            arguments = _ARGUMENTS_OF[base.__name__](state)
    return state | {ARGUMENTS: arguments}


def _without_retired(state: State) -> State:
    """With the state of each private submodule in its place."""
    children = {
        name: _without_retired(vars(child)) if isinstance(child, _Retired) else child
        for name, child in state["_modules"].items()
    }
    return state | {"_modules": children}


def _iva(state: State) -> State:
    return {"stages": state.pop("_stages"), "fallback": state.pop("_fallback", ())}


def _nmf(state: State) -> State:
    return {"n_basis": state["n_basis"], "seed": state["seed"]}


def _neural(state: State) -> State:
    sizes = {name: state[name] for name in ("n_bands", "width", "channels")}
    return sizes | {"joint": state.get("joint", False)}


def _postfilter(state: State) -> State:
    return {"refit": state.get("refit", True)}


def _augmentation(state: State) -> State:
    separator = state["_modules"]["separator"]
    return {"sample_rate": separator.sample_rate, "n_fft": separator.stft.n_fft}


def _separator(state: State) -> State:
    children = state["_modules"]
    arguments = {
        "sample_rate": state["sample_rate"],
        "iva": children["iva"],
        "reverb": state.pop("_reverb", "ignore"),
        "noise": state.pop("_noise", "keep"),
    }
    if "_dereverberation" in children:
        wpe = children.pop("_dereverberation").wpe
        was_default = repr(wpe) == repr(type(wpe)(n_iter=2, backend=wpe.backend))
        arguments["wpe"] = None if was_default else wpe
        del children["_postfilter"]
    stft = children["stft"]
    name, window = stft.pop("_window_name"), stft["_buffers"].pop("_custom_window")
    # Only a separator that was left to choose its frames had others for arrays.
    if others := [vars(other) for other in children.pop("_array_stfts", ())]:
        windows = {other["n_fft"]: other["_buffers"]["_custom_window"] for other in others}
        windows[stft["n_fft"]] = window
        return arguments | {"window": name or windows.__getitem__}
    frames = {"n_fft": stft["n_fft"], "hop_length": stft["hop_length"], "window": name or window}
    return arguments | frames


# Each gives a constructor's arguments, and takes the private attributes for them out of the state.
_ARGUMENTS_OF: dict[str, Callable[[State], State]] = {
    "IVA": _iva,
    "NMF": _nmf,
    "Neural": _neural,
    "Postfilter": _postfilter,
    "Remix": _augmentation,
    "Separate": _augmentation,
    "Separator": _separator,
}


def solution_state(state: State) -> State:
    if "_separating" not in state:
        return state
    names = "separating", "ref_mic", "mixture", "cost"
    workings = {name: state.pop(f"_{name}") for name in names}
    workings["mixing"] = state.pop("_mixing" if "_mixing" in state else "_spreading")
    workings["found"] = state.pop("_found", state["demixing"].detach().clone())
    return state | {"workings": workings}


def wpe_solution_state(state: State) -> State:
    if "_job" in state:
        state["delay"] = state.pop("_job").delay
    return state


def channel_health_state(state: State) -> State:
    """0.3 did not say which of the microphones are close."""
    if state.pop("has_own_mics", False):
        state["close"] = state["usable"]
    return state


def manifest_values(values: State, plot: Path) -> State:
    """Up to version 4, the ``plot`` was not listed."""
    if values["version"] >= 5:
        return values
    with suppress(OSError, struct.error), plot.open("rb") as png:
        (width,) = struct.unpack(">16xI", png.read(20))
        values["plot"] = width == _UNLISTED_PLOT_WIDTH
    return values


def open_settings(version: int, settings: State, is_blind: bool) -> dict[str, tuple[Any, ...]]:
    """The options that a manifest's release lacked, with the values that its results stand for."""
    found: dict[str, tuple[Any, ...]] = {}
    if settings.get("reverb") is None:
        found["reverb"] = None, "ignore"
    if "noise" not in settings:
        found["noise"] = None, "keep"
    if version < 6 and is_blind:
        found["blind"] = False, True
    return found


class FormerStream(NamedTuple):
    """What carries over from a stream of 0.2 or 0.3, which filtered within frames.

    Attributes:
        taps: Its filters ``(sources, mics, taps)``, centred. None if it had fitted none yet.
        n_blocks: How many blocks they were fitted to.
        form: The dtype and device of the last chunk.
        ready: The output that it held back.
        waiting: The input that it had not filtered yet.
    """

    arguments: State
    taps: Any
    n_blocks: int
    form: tuple[Any, Any]
    ready: Any
    waiting: Any


def former_stream(state: State) -> FormerStream | None:
    """None for a later stream."""
    import numpy as np

    if "_framer" not in state:
        return None
    arguments = {name: state[f"_{name}"] for name in ("sample_rate", "n_mics", "iva", "device")}
    arguments |= {"memory_seconds": state["_memory"], "reverb": "keep"}
    tracker, framer, taps = state["_tracker"], state["_framer"], None
    if tracker._fit is not None:
        # Filters within a frame, ``(mics, sources, 1, freq)``, become tapered impulse responses.
        filters = tracker._fit.fields[1][:, :, 0].cpu().numpy().swapaxes(0, 1)
        taps = np.fft.fftshift(np.fft.irfft(filters), -1)
        taps = taps * np.hanning(taps.shape[-1] + 1)[:-1]
    waiting = np.hstack([part.cpu().numpy() for part in framer._waiting])[:, framer._n_to_skip :]
    ready, n_blocks = framer._ready.cpu().numpy(), len(tracker._memory._blocks)
    return FormerStream(arguments, taps, n_blocks, state["_form"], ready, waiting)
