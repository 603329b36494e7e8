"""The native engine: kernels for the CPU, in NumPy's terms. Nothing here is public API.

`simd/` is the toolkit, and its docstring the place to start. The steps of the detector have the
file names of their twins in `core/`, which hold the derivations. `detection.detect` runs them on
one block of vectors, inside any kernel; `vectors.py` is the kernel for `(y, h, s, prior)`.
Shapes in docstrings leave the lanes out.
"""
