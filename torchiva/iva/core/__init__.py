"""The one loop and its parts: weights, update rules, whitening and permutation repair."""
