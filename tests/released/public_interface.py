"""Describes the public names and flags as plain data, and finds what a change broke."""

import dataclasses
import inspect
from functools import cached_property

import click
from torch import nn

import torchiva
from torchiva.cli import main

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def describe():
    examples = {type(example): example for example in _examples()}
    return {
        "names": {name: describe_object(x, examples.get(x)) for name, x in _objects(torchiva)},
        "commands": {command.name: describe_command(command) for command in _commands()},
    }


def breaks(old, new):
    """Every way in which code that was written for ``old`` could fail on ``new``."""
    for section, compare in (("names", object_breaks), ("commands", command_breaks)):
        for name, before in old[section].items():
            now = new[section].get(name)
            for problem in ["is gone"] if now is None else compare(before, now):
                yield f"{name}: {problem}"


def describe_object(thing, example=None):
    """A function or a class. Attributes that only instances have are read from ``example``."""
    if not inspect.isclass(thing):
        return {"call": _parameters(thing), "methods": {}, "attributes": []}
    own = [c for c in thing.__mro__ if c.__module__.split(".")[0] in ("torchiva", thing.__module__)]
    names = {name for cls in own for name in vars(cls)}
    if dataclasses.is_dataclass(thing):
        names |= {field.name for field in dataclasses.fields(thing)}
    if example is not None:
        names |= {*vars(example), *getattr(example, "_modules", ())} - {"training"}
    names = sorted(name for name in names if name == "__call__" or not name.startswith("_"))
    members = {name: inspect.getattr_static(thing, name, None) for name in names}
    methods = {
        name: _parameters(getattr(thing, name))
        for name, member in members.items()
        if inspect.isroutine(member) and not isinstance(member, cached_property)
    }
    attributes = [name for name in names if name not in methods]
    return {"call": _parameters(thing), "methods": methods, "attributes": attributes}


def object_breaks(old, new):
    yield from _call_breaks(old["call"], new["call"])
    yield from (f"{name} is gone" for name in old["attributes"] if name not in new["attributes"])
    for name, before in old["methods"].items():
        now = new["methods"].get(name)
        for problem in ["is gone"] if now is None else _call_breaks(before, now):
            yield f"{name}() {problem}"


def describe_command(command):
    """Each option under each of its spellings, and each argument under its position."""
    flags, n_arguments = {}, 0
    for parameter in command.params:
        info = parameter.to_info_dict()
        facts = {key: info.get(key) for key in ("required", "nargs", "multiple", "is_flag")}
        facts["default"] = None if info["default"] in (None, ()) else str(info["default"])
        if facts["is_flag"]:
            facts["default"] = str(bool(info["default"]))
        facts["choices"] = list(info["type"].get("choices", ())) or None
        if isinstance(parameter, click.Argument):
            n_arguments += 1
            flags[f"argument {n_arguments}"] = facts
        else:
            flags |= dict.fromkeys([*parameter.opts, *parameter.secondary_opts], facts)
    return flags


def command_breaks(old, new):
    for name, before in old.items():
        if (now := new.get(name)) is None:
            yield f"{name} is gone"
            continue
        for key in ("nargs", "multiple", "is_flag", "default"):
            if now[key] != before[key]:
                yield f"{name} has {key} {now[key]}, and had {before[key]}"
        if now["choices"] and not (before["choices"] and {*before["choices"]} <= {*now["choices"]}):
            yield f"{name} takes only {now['choices']}"
    for name, now in new.items():
        if now["required"] and not old.get(name, {}).get("required"):
            yield f"{name} has become required"


def _call_breaks(old, new):
    position = {name: i for i, (name, kind, _) in enumerate(new) if kind in POSITIONAL}
    by_name = {name: (kind, default) for name, kind, default in new}
    for index, (name, kind, default) in enumerate(old):
        if kind in VARIADIC:
            if kind not in [kind for _, kind, _ in new]:
                yield f"takes no further {name}"
        elif name not in by_name:
            yield f"lost {name}"
        else:
            kind_now, default_now = by_name[name]
            if kind_now not in (kind, "POSITIONAL_OR_KEYWORD"):
                yield f"has {name} as {kind_now}"
            elif kind in POSITIONAL and position[name] != index:
                yield f"moved {name}"
            if default not in (None, default_now):
                yield f"has {name}={default_now}, and had {default}"
    known = [name for name, _, _ in old]
    for name, kind, default in new:
        if name not in known and kind not in VARIADIC and default is None:
            yield f"requires {name}"


def _parameters(function):
    """Each public parameter's name, kind and default as text, which is None without one."""
    if inspect.isclass(function) and function.__init__ is nn.Module.__init__:
        return []  # Its *args and **kwargs must be empty.
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def _objects(module):
    for name in module.__all__:
        member = getattr(module, name)
        if inspect.ismodule(member):
            yield from _objects(member)
        else:
            yield f"{module.__name__}.{name}", member


def _commands():
    context = click.Context(main)
    return [main, *(main.get_command(context, name) for name in main.list_commands(context))]


def _examples():
    priors, augment = torchiva.priors, torchiva.augment
    plain = [torchiva.AuxIVA, torchiva.FastIVA, torchiva.FasterIVA, torchiva.HybridIVA]
    plain += [priors.Banded, priors.GeneralizedGauss, priors.Neural, priors.NMF]
    return [
        torchiva.IVA([torchiva.Stage()]),
        torchiva.Stream(8000, 2),
        *(kind() for kind in plain),
        *(kind(8000) for kind in (torchiva.Separator, augment.Remix, augment.Separate)),
    ]
