"""The file work behind ``torchiva separate``. Private: nothing here is a stable interface.

`discovery` turns arguments into recordings. `run` has `plan` decide what is left to do and
`execute` do it. Only that last step imports torch, so a refusal or a finished job is quick.
"""
