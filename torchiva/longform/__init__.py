"""Separation of arrays of any length in bounded memory: chunking, and tracking the talkers."""
