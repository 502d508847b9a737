"""The listening page's simulated examples show what it says of them."""

import fast_bss_eval
import pytest
import torch

from torchiva import Pipeline

pytest.importorskip("sphinx")
from docs import listening


@pytest.mark.parametrize(
    ("name", "others"), [("noise", {"blind": True}), ("walker", {"n_src": 2, "blind": True})]
)
def test_the_options_on_the_sphinx_site_beat_the_others(name, others):
    talkers = torch.tensor(listening.SIMULATED[name]()[1]).double()
    mixture = torch.tensor(listening.recording(name))
    shown, plain = (
        Pipeline(**options)(mixture, listening.SAMPLE_RATE).tracks
        for options in (listening.EXAMPLES[name], others)
    )
    assert len(shown) == 2
    before, after, otherwise = (
        fast_bss_eval.sdr(talkers, x.double()) for x in (mixture[[0, 0]], shown, plain)
    )
    assert (after > before + 5).all()
    assert (after > otherwise + 3).all()
