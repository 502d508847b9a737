"""The layers on waveforms: the STFT, `Separator`, and the steps around its IVA layer."""
