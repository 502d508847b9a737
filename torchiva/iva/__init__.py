"""The layers on spectra: stages, the one loop, the update rules and their backends."""
