"""Nothing becomes public by accident, and the command and Python use the same words."""

import inspect
import operator
import re
from pathlib import Path

import pytest

import torchiva
from torchiva.cli import main

# A release keeps its names for good, so adding one here is a decision.
NAMES = {
    "torchiva": """
        Pipeline separate separate_talkers separate_files align check_channels
        Result Finding Talkers Turn Alignment ChannelReport
        Separator Separation IVA Stage Solution FasterIVA FastIVA AuxIVA HybridIVA WPE WPESolution
        Denoiser export_onnx steering_vectors directions_of_arrival Stream train
        augment data priors steps
    """,
    "torchiva.steps": """
        Aligner ChannelCheck EchoCanceller ToneFinder Diarizer Segmenter Treble Gate Follower
        Stitcher SpeechCheck Dereverberation Postfilter Signal Clock ChannelHealth
    """,
    "torchiva.priors": """
        speech load save Laplace Gauss GeneralizedGauss Banded NMF Relative Neural Prior Grid
    """,
    "torchiva.augment": "Remix RemixDraws Separate SeparateDraws",
    "torchiva.data": "SimulatedMixtures collate",
}
# What the classes define besides their fields, `forward` and `extra_repr`.
MEMBERS = {
    "IVA": "stages solve backend_for",
    "Separator": "reverb noise solve",
    "Separation": "images solution cost apply",
    "Solution": "mixing images cost apply",
    "WPE": "solve",
    "WPESolution": "apply",
    "Stream": "n_src n_talkers speaking latency latency_samples flush reset",
    "ChannelHealth": "has_own_mics",
    "Signal": "of read seconds between blocks chained channels levels spans split stacked",
    "SimulatedMixtures": "set_epoch",
    "Grid": "of masked mean pool spread band_sizes every bins_of hop_seconds",
}
REFERENCE = Path(__file__).parents[1] / "docs" / "api.md"


@pytest.mark.parametrize("path", NAMES)
def test_a_module_offers_these_names_and_no_others(path):
    exec(f"from {path} import *", found := {})
    assert found.keys() - {"__builtins__"} == {*NAMES[path].split()}


def test_no_class_gains_a_method_unnoticed():
    """The tests of the releases see to it that none is lost."""
    steps = [f"steps.{name}" for name in torchiva.steps.__all__]
    others = "priors.Grid", "data.SimulatedMixtures"
    things = operator.attrgetter(*torchiva.__all__, *steps, *others)(torchiva)
    for kind in filter(inspect.isclass, things):
        known = {"forward", "extra_repr", *MEMBERS.get(kind.__name__, "").split()}
        known |= {*getattr(kind, "_fields", ()), *getattr(kind, "__dataclass_fields__", ())}
        assert {name for name in vars(kind) if name[0] != "_"} <= known, kind


def test_completion_shows_only_the_public_names():
    assert {*dir(torchiva)} == {*NAMES["torchiva"].split(), "__version__"}
    assert {name for name in dir(torchiva.steps) if name[0] != "_"} == {*torchiva.steps.__all__}


def test_the_reference_lists_the_same_names():
    listed = re.findall(r"auto(?:class|function):: ([\w.]+)", REFERENCE.read_text("utf-8"))
    public = {f"{path}.{name}" for path, names in NAMES.items() for name in names.split()}
    assert sorted(listed) == sorted(public - NAMES.keys())


@pytest.mark.parametrize(
    ("command", "function", "its_own"),
    [
        ("separate", "separate_files", "list"),  # Python takes lists as they are.
        ("train", "train", ""),
        ("live", "Stream", "format input_device output_device buffer speaking"),  # For cards.
    ],
)
def test_each_flag_is_an_argument_of_the_same_name(command, function, its_own):
    longest = (max(option.opts, key=len) for option in main.commands[command].params)
    flags = {flag[2:].replace("-", "_") for flag in longest if flag.startswith("--")}
    arguments = inspect.signature(getattr(torchiva, function)).parameters
    assert flags - arguments.keys() == {*its_own.split()}
