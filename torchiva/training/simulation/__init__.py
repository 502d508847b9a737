"""Simulated recordings of people in rooms, for training and for the benchmarks. Private."""
