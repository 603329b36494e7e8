"""The backend for Sionna 2. The docstrings in `tensorflow/` say what each function does."""
