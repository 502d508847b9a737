"""The layers behave as any other nn.Module does."""

import copy
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import SmallNet, error, spectra, waveform
from torch import distributed
from torch.nn.parallel import DistributedDataParallel

from torchiva import IVA, FasterIVA, Separator, Stage, priors


def neural_separator():
    stages = [Stage("pairwise", 2, priors.NMF()), Stage("ip2", 2, SmallNet())]
    return Separator(16000, IVA(stages), n_fft=64, window=torch.kaiser_window)


def test_state_dict_keys_do_not_depend_on_the_stages():
    """Users store these keys, so they may never change."""
    net = torch.nn.Linear(1, 1, bias=False)
    assert list(FasterIVA(prior=net).state_dict()) == ["prior.weight"]
    assert list(IVA([Stage(), Stage(prior=net), Stage(prior=net)]).state_dict()) == [
        "priors.0.weight"
    ]
    assert list(Separator(16000, prior=net).state_dict()) == ["iva.priors.0.weight"]
    assert not Separator(16000).state_dict()


def test_state_dict_carries_the_prior():
    signal, first, second = waveform(), neural_separator(), neural_separator()
    assert not torch.equal(first(signal), second(signal))
    second.load_state_dict(first.state_dict())
    assert torch.equal(first(signal), second(signal))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_is_equal_and_trains_its_own_prior(clone):
    signal, original = waveform(), neural_separator()
    copied = clone(original)
    assert torch.equal(copied(signal), original(signal))
    copied(signal)[0].square().sum().backward()
    assert all(parameter.grad is not None for parameter in copied.parameters())
    assert all(parameter.grad is None for parameter in original.parameters())


def test_to_reaches_the_prior(device):
    signal, separator = waveform(), neural_separator()
    expected = separator(signal)
    actual = separator.to(device, torch.float64)(signal.to(device, torch.float64))
    assert error(actual, expected) < 1e-3


def test_inference_mode_leaves_nothing_behind(backend, device):
    iva, mixture = FasterIVA(2, prior=SmallNet(), backend=backend).to(device), spectra().to(device)
    with torch.inference_mode():
        inferred = iva(mixture.clone())
    iva.backend = "auto"
    trained = iva(mixture)
    trained[0].abs().sum().backward()
    assert error(inferred, trained) < 1e-3


def test_threads_can_share_one_layer(backend, device):
    iva = FasterIVA(5, prior=priors.NMF(), backend=backend).to(device)
    inputs = [spectra(2 + k % 2, 33, 40 + k).to(device) for k in range(8)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(iva, inputs))
    for mixture, result in zip(inputs, results, strict=True):
        assert error(result, iva(mixture)) < 1e-4


def _model_and_batch():
    torch.manual_seed(0)
    return FasterIVA(3, prior=SmallNet(), checkpoint=True), spectra(batch=(2,))


def _train_rank(rank, folder):
    distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    model, batch = _model_and_batch()
    parallel = DistributedDataParallel(model)
    for _ in range(2):  # An unused parameter shows only in the second step.
        model.zero_grad()
        parallel(batch[rank]).abs().mean().backward()
    torch.save(model.prior.layers[0].weight.grad, folder / f"{rank}.pt")
    distributed.destroy_process_group()


@pytest.mark.slow
def test_distributed_data_parallel_averages_the_gradients(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    torch.multiprocessing.spawn(_train_rank, (tmp_path,), nprocs=2)
    model, batch = _model_and_batch()
    model(batch).abs().mean().backward()
    for rank in range(2):
        assert error(torch.load(tmp_path / f"{rank}.pt"), model.prior.layers[0].weight.grad) < 1e-3
