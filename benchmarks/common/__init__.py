"""What the benchmark commands share: scenes, scoring, timing and the peers."""
