"""Every public object that an earlier torchiva pickled is what today's would build."""

import operator
import pickle
from pathlib import Path

import pytest
import released_cases as cases
import released_objects as objects
import torch
from helpers import error

import torchiva

FILES = sorted(Path(__file__).parent.glob("objects/*.pt.xz"))
pytestmark = pytest.mark.filterwarnings("ignore:0.1 s is too short")


@pytest.fixture(scope="module", params=FILES, ids=lambda path: path.name.partition(".")[0])
def stored(request):
    return cases.load(request.param)


@torch.no_grad()
def run(layer):
    if isinstance(layer, torchiva.IVA):
        return layer(objects.spectra())
    return layer(objects.waveform(3))


def test_the_files_are_there():
    assert len(FILES) == 5


def test_classes_and_functions(stored):
    for path, thing in stored["names"].items():
        assert thing is operator.attrgetter(path.removeprefix("torchiva."))(torchiva)


def test_layers_also_after_being_pickled_again(stored):
    built = objects.layers()
    for name, old in stored["layers"].items():
        if name == "joint":  # A pickle keeps the recipe that was the default then.
            built[name].iva._stages = old.iva.stages
        again, expected = pickle.loads(pickle.dumps(old)), run(built[name])
        for layer in (old, again):
            assert repr(layer) == repr(built[name]), name
            assert error(run(layer), expected) < 1e-3, name


def test_solutions(stored):
    built = objects.solutions()
    for name, old in stored["solutions"].items():
        spectra = objects.spectra(2 if name == "WPE" else 3)
        assert error(old.apply(spectra), built[name].apply(spectra)) < 1e-3, name
        for field in () if name == "WPE" else ("sources", "mixing", "images", "cost"):
            assert error(getattr(old, field), getattr(built[name], field)) < 1e-3, (name, field)


def test_records(stored):
    built = objects.records()
    for name, old in stored["records"].items():
        assert type(old) is type(built[name])
        if name == "Pipeline":  # Its default steps keep the settings that they had then.
            assert (old.rest, old.postfilter.crosstalk_taps) == (True, 3)
            assert old(objects.waveform(), objects.RATE).rest.shape == (3000,)
        elif name not in ("Talkers", "Alignment", "ChannelReport"):  # These were worked out.
            assert repr(old) == repr(built[name])


def test_a_stream_in_mid_run_loses_no_audio(stored):
    stream, audio = stored["stream"], objects.waveform(n_samples=3000)
    rest = torch.cat([stream(audio[:, 2100:]), stream.flush()], dim=-1)
    assert rest.shape[1] == 900 + stream.latency_samples
    assert error(rest.sum(0), audio[0, -rest.shape[1] :]) < 1e-3
