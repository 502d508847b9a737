"""Separation of recordings of any length in bounded memory, guided by who spoke when."""
