"""Simulated recordings of people in rooms, for training and for the benchmarks. Private.

A scene is rendered on torch's default device, which ``with torch.device(...)`` sets.
"""
