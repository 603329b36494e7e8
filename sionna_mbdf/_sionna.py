"""Everything that differs between Sionna 1 (TensorFlow) and Sionna 2 (PyTorch)."""

from ._environment import SIONNA_MAJOR

SIONNA_2 = SIONNA_MAJOR >= 2
