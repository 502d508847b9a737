"""Old module paths and pickle migrations: all that keeps earlier releases' names working.

A former module is a stand-in that looks each name up in its new homes, on first use.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

# The paths that a release's pickles or its reference name, and where their members are now.
FORMER_MODULES = {
    "grid": ["priors.grid"],
    "solver": ["backends", "core.loop"],
    "analysis": [],
    "analysis.alignment": ["prepare.alignment"],
    "analysis.channels": ["prepare.channels"],
    "analysis.diarization": ["talkers.diarization"],
    "longform": [],
    "longform.talkers": ["pipeline.talkers"],
    "reverb": ["enhance"],
    "reverb.dereverberation": ["enhance.dereverberation"],
    "reverb.postfilter": ["enhance.postfilter"],
    "reverb.wpe": ["enhance.wpe"],
}
_FORMER_ATTRIBUTES = {"Solution": {"_spreading": "_mixing"}}


def migrated(instance: object, state: dict[str, Any]) -> dict[str, Any]:
    """The pickled ``state`` of ``instance``, with today's names for its attributes."""
    names = _FORMER_ATTRIBUTES.get(type(instance).__name__, {})
    return {names.get(name, name): value for name, value in state.items()}


def moved(homes: list[str], name: str) -> Any:
    """A module's ``__getattr__``, for the members that it has given to ``homes``."""
    # Tools probe every module for special names, which must not load torch.
    for home in [] if name.startswith("__") else homes:
        if hasattr(module := import_module(f"torchiva.{home}"), name):
            return getattr(module, name)
    raise AttributeError(name)


for _path, _homes in FORMER_MODULES.items():
    _module = sys.modules[f"torchiva.{_path}"] = ModuleType(f"torchiva.{_path}")
    vars(_module).update(__getattr__=partial(moved, _homes), __path__=[])
    _parent, _, _name = _module.__name__.rpartition(".")
    setattr(sys.modules[_parent], _name, _module)
