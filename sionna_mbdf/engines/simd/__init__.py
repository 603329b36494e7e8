"""A small SIMD toolkit: Python that runs once, to write a kernel for this CPU.

A function under `@kernel` is traced, as under `tf.function`. Its NumPy arguments become `Array`s
of run-time size, and arithmetic on their entries emits LLVM code for `WIDTH` problems side by
side, the *lanes*. Plain Python (`if`, `range`, classes) acts while tracing and costs nothing
later, so a kernel holds only the steps that its options need.

==========================  =====================================================================
`for i in loop(a, b)`       A loop at run time. `unrolled(n)` repeats the code if n is small
`with when(condition)`      A branch at run time, for all lanes alike. `where` chooses per lane
`x = var(0.0, dtype)`       What changes in a loop or a branch: `x += ...` and `x.set(...)`
`scratch(shape, dtype)`     Working memory with lanes. It keeps its content during a call
`array[i]`                  An index with lanes gathers or scatters. Too few indices give a view
`for i in tasks(n)`         The one loop whose turns are shared between threads
==========================  =====================================================================

>>> import numpy as np
>>> @kernel
... def energy(x, out):
...     for task in tasks(blocks(x.shape[0])):
...         rows = lane_rows(task, x.shape[0])
...         own = x[rows]
...         out[rows] = total(x.shape[1], lambda k: own[k].abs2())
>>> out = np.empty(2)
>>> energy(np.array([[1j, 2], [3, 4j]]), out)
>>> out.tolist()
[5.0, 25.0]

Every kernel has a gradient, which `reverse.py` derives from its trace. `gradient_of` turns a
function that calls the kernel into its backward pass, as `backend.on_host` takes it:

>>> x, gradient = np.array([[1j, 2]]), np.empty((1, 2), complex)
>>> gradient_of(energy)([x], [np.ones(1)], [gradient])
>>> gradient.tolist()
[[2j, (4+0j)]]

There each task runs forwards and at once backwards, so memory does not grow with the batch. The
result does not depend on the number of threads. See also `exclusive` and `differentiating`.

Indices are not checked, unless NUMBA_BOUNDSCHECK=1: they must be in range for NaN inputs too.
"""

from .arrays import Array, pick, scratch, tabulate
from .control import (
    Best,
    blocks,
    differentiating,
    dot,
    lane_rows,
    largest,
    loop,
    tasks,
    total,
    unrolled,
    var,
    when,
)
from .duals import Dual, exclusive, gradient_of
from .functions import (
    any_lane,
    clip,
    exp,
    finite,
    log,
    maximum,
    minimum,
    sqrt,
    stop_gradient,
    where,
)
from .kernels import kernel
from .target import WIDTH
from .values import Complex, Value, cast, spread
