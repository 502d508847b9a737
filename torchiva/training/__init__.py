"""The training loop, the simulator, and the tasks of the prior and the denoiser. Private."""
