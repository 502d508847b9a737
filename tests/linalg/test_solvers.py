"""The fixed-step solvers against LAPACK, on matrices chosen to be awkward."""

import pytest
import torch
from helpers import error

from torchiva.linalg import LAPACK, SWEEPS, Reused, lapack, pseudo_inverse

DTYPES = {torch.complex64: 2e-5, torch.complex128: 1e-11}
SIZES = [2, 3, 4, 7, 8, 16]


def random_unitary(size):
    return torch.linalg.qr(torch.randn(50, size, size, dtype=torch.complex128)).Q


def with_eigenvalues(values):
    basis = random_unitary(len(values))
    return (basis * values) @ basis.mH


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("size", SIZES)
def test_jacobi_diagonalises(size, dtype, device):
    steps = torch.arange(size).double()
    spectra = [0.2 ** steps.flip(0), 1 + 1e-3 * steps, (steps > 0).double(), steps * 0 + 1]
    matrices = torch.cat([with_eigenvalues(values) for values in spectra]).to(device, dtype)
    values, vectors = SWEEPS.eigh(matrices)
    assert error(values, torch.stack(spectra).repeat_interleave(50, 0)) < DTYPES[dtype]
    assert error((vectors * values.unsqueeze(-2)) @ vectors.mH, matrices) < DTYPES[dtype]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("size", SIZES)
def test_smallest_eigenvector_leaves_no_residual(size, dtype, device):
    steps = torch.arange(size).double()
    for values in (1e-3 + steps**2, 1 + 1e-3 * steps, 1 + (steps > 1), steps * 0 + 1):
        values = values / values.sum()
        matrices = with_eigenvalues(values).to(device, dtype)
        vector = SWEEPS.smallest_eigenvector(matrices)
        assert error(vector.norm(dim=-2), torch.ones(50, 1)) < DTYPES[dtype]
        assert (matrices @ vector - values[0] * vector).abs().max() < DTYPES[dtype]


@pytest.mark.parametrize("solvers", [LAPACK, SWEEPS])
@pytest.mark.parametrize("size", SIZES)
def test_nearest_unitary_survives_near_singularity(size, solvers, device):
    left, right, singular = random_unitary(size), random_unitary(size), torch.ones(size)
    singular[-1] = 1e-4
    matrices = ((left * singular) @ right).to(device, torch.complex64)
    assert error(solvers.nearest_unitary(matrices), left @ right) < 3e-3


@pytest.mark.parametrize("solvers", [LAPACK, SWEEPS])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("size", [2, 3, 4])
def test_nearest_unitary_of_a_singular_matrix_is_unitary(size, dtype, solvers, device):
    signs = (-1.0) ** torch.arange(size)
    rows = torch.stack([signs * 0, signs, signs.abs(), torch.eye(size)[-1]]).to(device, dtype)
    unitary = solvers.nearest_unitary(rows.unsqueeze(1).expand(-1, size, -1))
    assert error(unitary @ unitary.mH, torch.eye(size).expand(4, -1, -1)) < 1e-2


@pytest.mark.parametrize("size", SIZES)
def test_inverses(size, device):
    matrices = with_eigenvalues(torch.logspace(-4, 0, size)).to(device)
    assert error(SWEEPS.inverse(matrices), torch.linalg.inv(matrices)) < 1e-9
    assert error(pseudo_inverse(matrices[:, 1:]), torch.linalg.pinv(matrices[:, 1:])) < 1e-9


def test_eigh_goes_to_lapack_in_chunks(monkeypatch):
    matrices = with_eigenvalues(torch.tensor([1.0, 2.0, 3.0])).view(5, 10, 3, 3)
    whole, sizes = torch.linalg.eigh, []
    assert lapack._CHUNK_SIZES["cuda"] < 32000
    monkeypatch.setitem(lapack._CHUNK_SIZES, "cpu", 16)
    monkeypatch.setattr(torch.linalg, "eigh", lambda part: sizes.append(len(part)) or whole(part))
    values, vectors = LAPACK.eigh(matrices)
    assert sizes == [16, 16, 16, 2]
    assert torch.equal(values, whole(matrices).eigenvalues)
    assert torch.equal(vectors, whole(matrices).eigenvectors)


@pytest.mark.parametrize("n_rounds", [1, 16, 40])
def test_a_reused_matrix_gets_the_gradient_of_plain_products(n_rounds):
    matrix = torch.randn(2, 6, 6, dtype=torch.float64, requires_grad=True)
    start = torch.randn(2, 3, 6, dtype=torch.float64, requires_grad=True)
    reused, ours, plain = Reused(matrix), start, start
    for _ in range(n_rounds):
        ours = reused.combine(reused.combine(ours, -2).sin(), -1) / 9 + start
        plain = (plain @ matrix).sin() @ matrix.mT / 9 + start
    reused.combine(start, -1)  # A product that the loss does not depend on.
    expected = torch.autograd.grad(plain.sum(), (matrix, start))
    for _ in range(2):
        actual = torch.autograd.grad(ours.sum(), (matrix, start), retain_graph=True)
        torch.testing.assert_close(actual, expected)
