"""A pickle holds public names, arguments and state, and keeps all that a torch module's does."""

import copy
import io
import operator
import pickle
import pickletools
import threading

import pytest
import released_objects as objects
import torch
from torch import nn
from torch.utils.data import DataLoader

from torchiva import IVA, AuxIVA, FasterIVA, Separator, Stage, priors
from torchiva.augment import Remix

RATE = objects.RATE
STREAM_PARTS = """
    convolution.Convolver convolution.FadingFilter gains.Gains history.AudioHistory history.Block
    layout.Layout learner.Learner model.Model offline.OfflineSteps path.AudioPath path.FilterSet
    worker.Worker doubt.Doubt
"""


def reloaded(thing, **options):
    torch.save(thing, buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=False, **options)


each_way = pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, reloaded])


def texts_in(thing, opcode):
    operations = pickletools.genops(pickle.dumps(thing, protocol=3))
    return {text for operation, text, _ in operations if operation.name == opcode}


def private_paths(thing):
    paths = {text.replace(" ", ".") for text in texts_in(thing, "GLOBAL")}
    return {path for path in paths if path.startswith("torchiva")} - objects.names().keys()


@pytest.mark.filterwarnings("ignore:0.1 s is too short")
@pytest.mark.parametrize("group", ["names", "layers", "solutions", "records"])
def test_a_pickle_names_nothing_private(group):
    torchs = {*vars(nn.Module()), "_reversed_padding_repeated_twice"}
    for name, thing in getattr(objects, group)().items():
        assert not private_paths(thing), name
        modules = thing.modules() if isinstance(thing, nn.Module) else [thing]
        attributes = {key for x in modules for key in getattr(x, "__dict__", ()) if key[0] == "_"}
        stored = attributes & texts_in(thing, "BINUNICODE")
        assert stored <= {*torchs, "_pickle_format"}, name


def test_a_stream_names_only_these_parts():
    """Changing them needs a migration."""
    assert private_paths(objects.stream()) == {f"torchiva.stream.{x}" for x in STREAM_PARTS.split()}


def test_private_parts_that_were_renamed_are_built_again():
    separator = Separator(RATE, prior=priors.NMF(seed=3), reverb="keep").eval()
    names = [name for name, _ in [*separator.named_children(), *separator.named_buffers()]]
    content = pickle.dumps(separator, protocol=3)
    for name in {name.rpartition(".")[2] for name in names}:
        if name.startswith("_"):
            content = content.replace(name.encode(), name.upper().encode())
    loaded = pickle.loads(content)
    assert repr(loaded).count("\n") == repr(separator).count("\n")
    assert not any(module.training for module in loaded.modules())
    assert torch.equal(loaded(objects.waveform()), separator(objects.waveform()))


@each_way
def test_what_was_set_after_construction_stays(clone):
    layer = FasterIVA(2)
    separator = Separator(RATE, layer, window=lambda size: torch.ones(size), reverb="keep")
    layer.backend, layer.n_iter, layer.prior, layer._note = "tensor", 3, priors.Gauss(), "mine"
    layer.prior.eval()
    twin = clone(separator)
    assert (twin.iva.backend, twin.iva.stages[0].n_iter, twin.iva._note) == ("tensor", 3, "mine")
    assert (twin.training, twin.iva.prior.training) == (True, False)
    torch.testing.assert_close(twin(objects.waveform(3)), separator(objects.waveform(3)))


def test_parameters_keep_their_type_their_flags_and_all_who_share_them():
    prior = objects.network().double()
    prior.blend.requires_grad_(False)
    layer = IVA([Stage("ip", 1, prior), Stage("ip2", 1, prior)])
    twin, optimiser = reloaded((layer, torch.optim.SGD(layer.parameters())))
    assert twin.stages[0].prior is twin.stages[1].prior is twin.priors[0]
    held = optimiser.param_groups[0]["params"]
    for old, new, its in zip(layer.parameters(), twin.parameters(), held, strict=True):
        assert (new is its, new.requires_grad) == (True, old.requires_grad)
        torch.testing.assert_close(new, old, rtol=0, atol=0)


def test_map_location_moves_every_tensor():
    for layer in [*objects.layers().values(), Remix(RATE)]:
        loaded = reloaded(layer, map_location="meta")
        assert all(tensor.is_meta for tensor in [*loaded.parameters(), *loaded.buffers()])


def test_pickling_draws_no_random_number():
    layers = objects.layers()
    before = torch.get_rng_state()
    reloaded(layers)
    assert torch.equal(torch.get_rng_state(), before)


class Counter:
    calls = 0

    def __call__(self, *_):
        self.calls += 1


def test_hooks_stay_on_a_layer_and_on_its_private_parts():
    separator = Separator(RATE, AuxIVA(1, prior=objects.network()))
    counters = [Counter() for _ in range(3)]
    hooked = separator, separator.stft, separator.iva.prior.blend.first
    for module, counter in zip(hooked, counters, strict=True):
        module.register_forward_hook(counter)
    twin, counters = reloaded((separator, counters))
    twin(objects.waveform())
    assert [counter.calls for counter in counters] == [1, 1, 1]


class Scaled(Separator):
    """Its prior is a method of its own, so its arguments lead back to it."""

    def __init__(self, scale):
        super().__init__(RATE, AuxIVA(2, prior=self.weights))
        self._arguments, self._head = scale, nn.Linear(1, 1)
        self.register_buffer("_offset", torch.rand(1), persistent=False)

    def weights(self, estimates):
        return 1 / (estimates.abs().mean(-2, keepdim=True) + self._offset)

    def forward(self, waveform):
        return self._arguments * self._head.weight * super().forward(waveform)


class Locked(Separator):
    def __getstate__(self):
        return vars(self) | {"lock": None}

    def __setstate__(self, state):
        vars(self).update(state, lock=threading.Lock())


class Learnt(priors.Banded):
    def __init__(self):
        super().__init__()
        self.width_hz = nn.Parameter(torch.tensor(100.0))


@each_way
def test_a_subclass_keeps_its_own_constructor_and_attributes(clone):
    for layer in (Scaled(3), Locked(RATE), Separator(RATE, prior=Learnt())):
        assert torch.equal(clone(layer)(objects.waveform()), layer(objects.waveform()))
    assert clone(Locked(RATE)).lock is not None


def test_a_parametrized_prior_can_be_copied():
    prior = nn.utils.parametrize.register_parametrization(Learnt(), "width_hz", nn.Softplus())
    assert copy.deepcopy(prior).width_hz == prior.width_hz


def test_a_solution_needs_no_prior_that_can_be_pickled():
    layer = AuxIVA(2, prior=lambda estimates: 1 / (estimates.abs() + 0.1))
    solution = layer.solve(objects.spectra())
    twin = reloaded(solution)
    assert torch.equal(twin.cost, solution.cost)
    assert torch.equal(twin.images, solution.images)


@pytest.mark.slow
def test_a_solution_reaches_a_spawned_worker():
    solution = AuxIVA(1).solve(objects.spectra(), 40)
    options = {"num_workers": 1, "multiprocessing_context": "spawn", "timeout": 120}
    loader = DataLoader([solution], None, collate_fn=operator.attrgetter("images"), **options)
    assert torch.equal(next(iter(loader)), solution.images)
