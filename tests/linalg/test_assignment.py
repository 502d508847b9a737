"""The assignment against SciPy's."""

import itertools

import pytest
import torch
from scipy.optimize import linear_sum_assignment

from torchiva.linalg import best_match


@pytest.mark.parametrize("size", [2, 3, 4])
def test_best_match_is_the_optimal_assignment(size):
    scores = torch.randn(50, size, size)
    expected = [linear_sum_assignment(each, maximize=True)[1].tolist() for each in scores]
    assert best_match(scores).argmax(-1).tolist() == expected


@pytest.mark.parametrize(("size", "value"), [*itertools.product([3, 7], [0, torch.nan, torch.inf])])
def test_best_match_is_a_permutation_whatever_the_scores(size, value):
    scores = torch.randn(50, size, size)
    match = best_match(scores.masked_fill(scores.abs() < 1, value) * torch.randn(50, 1, 1).sign())
    assert torch.equal(match @ match.mT, torch.eye(size).expand_as(match))
