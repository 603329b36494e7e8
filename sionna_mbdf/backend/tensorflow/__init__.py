"""The backend for Sionna 1. Its docstrings are the contract of both backends."""
