"""``separate`` on a batch, whose checks look at all items at once."""

import pytest
import torch
from helpers import error
from rooms import RATE, overlapped

import torchiva
from benchmarks.common.tracing import Trace


@pytest.mark.parametrize("is_padded", [False, True])
def test_neither_operations_nor_reads_grow_with_the_batch(is_padded):
    x, counts = torch.from_numpy(overlapped(2, 3).mixture), []
    for n_items in (2, 2, 16):
        lengths = torch.arange(n_items) * -100 + x.shape[1] if is_padded else None
        with Trace() as trace:
            torchiva.separate(x.expand(n_items, -1, -1), RATE, lengths=lengths)
        counts.append(trace.operations)
    assert counts[1] == counts[2]


def test_one_item_of_a_batch_is_still_found_to_hum_or_to_drop_out():
    x = torch.from_numpy(overlapped(2, 3).mixture).repeat(3, 1, 1)
    x[1, :, :40000] += torch.tensor([[0.1], [0.05]]) * torch.sin(torch.arange(40000) * 0.03)
    x[2, 0, 30000:] = 0
    with pytest.warns(UserWarning, match="channel 0 is silent"):
        batch = torchiva.separate(x, RATE, lengths=[48000, 40000, 48000])
    assert error(batch[1, :, :40000], torchiva.separate(x[1, :, :40000], RATE)) < 1e-2
