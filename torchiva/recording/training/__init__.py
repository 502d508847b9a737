"""``torchiva.train``, and the tasks of the networks that follow talkers. Private.

The command's ``--help`` loads this file, so it imports no torch.
"""

MODELS = ("prior", "denoiser", "embedder", "tracker", "linker", "fusion")
SHIPPED = "speech"  # As `init`, this names the shipped network of any model.
