"""From a recording of any length to its tracks.

`pipeline` opens the input, `preparation` aligns and checks it, and `route` does the rest.
"""
