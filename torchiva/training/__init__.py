"""Trains a neural prior on a folder of clean speech. Private: use ``torchiva train``."""
