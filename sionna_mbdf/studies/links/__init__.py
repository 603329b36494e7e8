"""The built-in links, and the receivers that `compare` runs on them.

    link:      transmitter, channel, impairments  →  bits, y, no, h      (link.py)
    receiver:  (y, no) → bits, whole or as estimator, detector, decoder  (receivers.py)
    compare:   builds both, and calls `sweep`                            (comparison.py, study.py)

`settings`, `options` and `choices`, with all that they import, only describe things. They load no
backend, so that the command can check its flags at once.
"""
