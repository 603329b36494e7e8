"""The built-in links, and the detectors that are compared and trained on them."""
