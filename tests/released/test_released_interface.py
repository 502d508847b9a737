"""Code and commands that were written for a release still work."""

import importlib
import json
import operator
from pathlib import Path

import click
import pytest
from public_interface import (
    breaks,
    command_breaks,
    describe,
    describe_command,
    describe_object,
    object_breaks,
)

import torchiva

SNAPSHOTS = sorted(Path(__file__).parent.glob("*/interface.json"))
IN_UPGRADING = {"live: --ref-mic has default None, and had 0"}  # Breaks that have their step there.


@pytest.mark.parametrize("snapshot", SNAPSHOTS, ids=lambda path: path.parent.name)
def test_no_name_signature_or_flag_is_broken(snapshot):
    assert set(breaks(json.loads(snapshot.read_text()), describe())) <= IN_UPGRADING


def test_a_lost_name_or_command_is_a_break():
    old, new = describe(), describe()
    del new["names"]["torchiva.priors.load"], new["commands"]["demo"]
    assert list(breaks(old, new)) == ["torchiva.priors.load: is gone", "demo: is gone"]
    assert list(breaks(new, old)) == []


@pytest.mark.parametrize(
    ("function", "is_broken"),
    [
        (lambda a, b=1, *, c=2, **rest: 0, False),
        (lambda a, b=1, new=0, *, d=0, c=2, **rest: 0, False),
        (lambda a=0, b=1, c=2, **others: 0, False),
        (lambda a, *, c=2, **rest: 0, True),
        (lambda renamed, b=1, *, c=2, **rest: 0, True),
        (lambda a, new=0, b=1, *, c=2, **rest: 0, True),
        (lambda a, *, b=1, c=2, **rest: 0, True),
        (lambda a, /, b=1, *, c=2, **rest: 0, True),
        (lambda a, b=5, *, c=2, **rest: 0, True),
        (lambda a, b=1, *, c, **rest: 0, True),
        (lambda a, b=1, *, c=2, new, **rest: 0, True),
        (lambda a, b=1, *, c=2: 0, True),
    ],
)
def test_which_changes_break_a_signature(function, is_broken):
    old = describe_object(lambda a, b=1, *, c=2, **rest: 0)
    assert any(object_breaks(old, describe_object(function))) == is_broken


@pytest.mark.parametrize(
    ("members", "is_broken"),
    [
        ({"run": lambda self, x, y=0: 0, "size": property(), "more": 1}, False),
        ({"size": 1}, True),
        ({"run": lambda self, x: 0}, True),
        ({"run": lambda self, y: 0, "size": 1}, True),
        ({"run": lambda self, x: 0, "size": lambda self: 1}, True),
    ],
)
def test_which_changes_break_a_class(members, is_broken):
    old = describe_object(type("Layer", (), {"run": lambda self, x: 0, "size": 1, "_own": 0}))
    assert any(object_breaks(old, describe_object(type("Layer", (), members)))) == is_broken


def command(names=("-m", "--method"), choices="ab", default="a", others=(), **options):
    option = click.Option(names, type=click.Choice(list(choices)), default=default, **options)
    return describe_command(click.Command("run", params=[option, *others]))


@pytest.mark.parametrize(
    ("change", "is_broken"),
    [
        ({"names": ("-m", "--method", "--rule"), "choices": "abc"}, False),
        ({"others": [click.Option(["--new"])]}, False),
        ({"names": ("--method",)}, True),
        ({"choices": "ac"}, True),
        ({"default": "b"}, True),
        ({"required": True}, True),
        ({"others": [click.Argument(["new"])]}, True),
    ],
)
def test_which_changes_break_a_command(change, is_broken):
    assert any(command_breaks(command(), command(**change))) == is_broken


@pytest.mark.parametrize(
    "path",
    [
        "longform.talkers.Talkers",
        "analysis.diarization.Turn",
        "analysis.alignment.Alignment",
        "analysis.channels.ChannelReport",
    ],
)
def test_the_paths_in_the_reference_of_0_3_still_import(path):
    module, _, name = f"torchiva.{path}".rpartition(".")
    found = getattr(importlib.import_module(module), name)
    assert found.__name__ == name
    assert operator.attrgetter(path)(torchiva) is found
