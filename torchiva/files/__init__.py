"""The file work behind ``torchiva separate``. Private: nothing here is a stable interface.

`finding` turns arguments into recordings, `planning` decides what is left to do, `running` does it.
Only `separators` and `plotting` import torch, so that a refusal or a finished job answers at once.
"""
