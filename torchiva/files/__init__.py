"""The file work behind ``torchiva separate``. Private: nothing here is a stable interface.

`finding` turns arguments into recordings. `running` has `planning` decide what is left to do and
`dispatching` do it. Only that last step imports torch, so a refusal or a finished job is quick.
"""
