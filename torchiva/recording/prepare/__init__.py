"""What can be wrong with a recording's channels: clocks, faults, hum and close microphones."""
