"""The built-in links, and the detectors that are compared and trained on them.

`settings`, `channel_files`, `choices` and `own` only describe things, and load no backend.
"""
