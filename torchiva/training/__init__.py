"""Trains a prior or a denoiser on simulated scenes. Private: use ``torchiva.train``."""
