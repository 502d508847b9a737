"""From a recording of any length to its tracks.

`api` declares the steps. `preparation` and then `driver` run them, and `result` accounts for it.
"""
