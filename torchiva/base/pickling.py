"""Pickles a public module without its private structure."""

import copyreg
from copy import deepcopy
from typing import Any

import torch
from torch import nn
from torch.nn.utils.parametrize import type_before_parametrizations

from .. import migrations
from ..migrations import ARGUMENTS, FORMAT_KEY, State

# Hooks, tensors and children, which are private only by their names.
_ALWAYS_STORED = {*vars(nn.Module()), FORMAT_KEY}


class Portable(nn.Module):
    """A module that is built again on loading, and then takes on the state that it had.

    A pickle leaves out the private attributes that the constructor sets. Of a submodule that the
    constructor makes, it holds the state and not the class. All else is stored as in any module.
    """

    def __init__(self) -> None:
        super().__init__()
        vars(self)[FORMAT_KEY] = migrations.FORMAT

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments, less those that it only keeps as public attributes."""
        return {}

    @classmethod
    def _from_arguments(cls, **arguments: Any) -> "Portable":
        return cls(**arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        state = self.__getstate__()
        # A user's own `__setstate__` expects every attribute.
        if _is_ours(type(self).__setstate__):
            arguments = _our_class(self)._arguments(self)
            state = _stored(state, _built(self, arguments)) | {ARGUMENTS: arguments}
        return copyreg.__newobj__, (type(self),), state  # type: ignore[attr-defined]

    def __setstate__(self, state: State) -> None:
        state = migrations.module_state(_our_class(self), state)
        if ARGUMENTS in state:
            built = _built(self, state.pop(ARGUMENTS))
            state = _completed(state, built)
        super().__setstate__(state)

    # Copies stay within one release, so they take every attribute and run no constructor.
    def __copy__(self) -> "Portable":
        twin = object.__new__(type(self))
        twin.__setstate__(self.__getstate__())
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "Portable":
        twin = memo[id(self)] = object.__new__(type(self))
        # The class of a parametrized module refuses to give its state.
        kind: Any = type_before_parametrizations(self)
        twin.__setstate__(deepcopy(kind.__getstate__(self), memo))
        return twin


def _is_ours(thing: Any) -> bool:
    return thing.__module__.partition(".")[0] == "torchiva"


def _our_class(module: Portable) -> type[Portable]:
    """Its own, or the one that a user's subclass extends."""
    return next(filter(_is_ours, type(module).__mro__))


def _built(module: Portable, arguments: dict[str, Any]) -> Portable:
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        return _our_class(module)._from_arguments(**arguments)


def _stored(state: State, built: nn.Module) -> State:
    """``state`` without the private structure that a newly ``built`` module has too."""
    derived = {name for name in vars(built) if name.startswith("_")} - _ALWAYS_STORED
    children = dict(state["_modules"])
    for name, part in built.named_children():
        child = children.get(name)
        is_made = type(child) is type(part) and child is not part
        is_public = isinstance(child, Portable) and not name.startswith("_")
        if is_made and not is_public:
            children[name] = _stored(children[name].__getstate__(), part)
    kept = {name: value for name, value in state.items() if name not in derived}
    return kept | {"_modules": children}


def _completed(state: State, built: nn.Module) -> State:
    """The attributes of ``built`` under a stored ``state``. Parts that are gone are dropped."""
    held = {*state, *state["_parameters"], *state["_buffers"], *state["_modules"]}

    def lacking(members: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in members.items() if name not in held}

    children, parts = {}, dict(built.named_children())
    for name, child in state["_modules"].items():
        if not isinstance(child, dict):
            children[name] = child
        elif name in parts:
            parts[name].__dict__ = _completed(child, parts[name])
            children[name] = parts[name]
    for name, part in lacking(parts).items():
        children[name] = part.train(state["training"])

    completed = lacking(vars(built)) | state
    completed["_modules"] = children
    completed["_buffers"] = state["_buffers"] | lacking(built._buffers)
    completed["_non_persistent_buffers_set"] |= built._non_persistent_buffers_set
    return completed
