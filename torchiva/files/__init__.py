"""The file work behind ``torchiva separate`` and ``separate_files``. The modules are private.

`discovery` turns arguments into recordings. `run` has `plan` decide what is left to do and
`execute` do it. Only that last step and lhotse import torch, so a refusal or a finished job is
quick.
"""
