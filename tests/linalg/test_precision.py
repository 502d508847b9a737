"""Full-precision products, whatever the user has set, and without touching what they have set."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchiva.linalg import matmul

SWITCHES = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul


@pytest.fixture(autouse=True)
def inherited_tf32():
    before = [switch.fp32_precision for switch in SWITCHES]
    for switch in SWITCHES:
        switch.fp32_precision = "none"
    torch.backends.fp32_precision = "tf32"
    yield
    torch.backends.fp32_precision = "none"
    for switch, value in zip(SWITCHES, before, strict=True):
        switch.fp32_precision = value


class Products(TorchDispatchMode):
    """Records each product's type, and the settings that any thread would read meanwhile."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func is torch.ops.aten.mm.default:
            self.seen.append((args[0].dtype, *(switch.fp32_precision for switch in SWITCHES)))
        return func(*args, **(kwargs or {}))


def test_settings_stay_as_they_are_during_a_product_and_after():
    with Products() as products:
        assert matmul(torch.ones(3, 3), torch.ones(3, 3)).dtype == torch.float32
        torch.backends.fp32_precision = "ieee"
        matmul(torch.ones(3, 3), torch.ones(3, 3))
    assert products.seen == [(torch.float64, "tf32", "tf32"), (torch.float32, "ieee", "ieee")]


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="needs a CUDA build of torch")
def test_complex_products_escape_tf32_on_cuda():
    with FakeTensorMode(), Products() as products:
        matrix = torch.empty(3, 3, dtype=torch.complex64, device="cuda")
        assert matmul(matrix, matrix).dtype == torch.complex64
    assert products.seen == [(torch.complex128, "tf32", "tf32")]
