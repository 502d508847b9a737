"""The assignment against SciPy's."""

import itertools

import pytest
import torch
from scipy.optimize import linear_sum_assignment

from torchiva.linalg import best_match


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 6, 7, 8, 16])
def test_best_match_is_the_optimal_assignment(size):
    scores = torch.randn(50, size, size)
    expected = [linear_sum_assignment(each, maximize=True)[1].tolist() for each in scores]
    assert best_match(scores).argmax(-1).tolist() == expected


@pytest.mark.parametrize("size", [5, 8])
def test_ties_and_long_chains_of_swaps_are_solved(size):
    ties = 100.1 * torch.randint(3, (100, size, size))  # Large enough to round the margin away.
    chains = torch.rand(100, size, 1) * torch.rand(100, 1, size)
    scores = torch.stack([ties, chains])
    best = [each[linear_sum_assignment(each, maximize=True)].sum() for each in scores.flatten(0, 1)]
    totals = (best_match(scores) * scores).sum((-2, -1))
    torch.testing.assert_close(totals.flatten(), torch.stack(best), rtol=1e-5, atol=0)


@pytest.mark.parametrize(("size", "value"), [*itertools.product([3, 8], [0.0, 1e3])])
def test_equal_scores_move_nothing(size, value):
    assert torch.equal(best_match(torch.full((size, size), value)), torch.eye(size))


def test_it_exports_with_a_dynamic_batch():
    class Match(torch.nn.Module):
        def forward(self, scores):
            return best_match(scores)

    shapes = ({0: torch.export.Dim("batch")},)
    exported = torch.export.export(Match(), (torch.randn(2, 5, 5),), dynamic_shapes=shapes).module()
    scores = torch.randn(30, 5, 5)
    assert torch.equal(exported(scores), best_match(scores))


@pytest.mark.parametrize(("size", "value"), [*itertools.product([3, 7], [0, torch.nan, torch.inf])])
def test_best_match_is_a_permutation_whatever_the_scores(size, value):
    scores = torch.randn(50, size, size)
    match = best_match(scores.masked_fill(scores.abs() < 1, value) * torch.randn(50, 1, 1).sign())
    assert torch.equal(match @ match.mT, torch.eye(size).expand_as(match))
