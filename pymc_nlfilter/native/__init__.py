"""The only code that touches Numba's internals: compiling, caching, calls and vectors.

`jit` has the decorators and `cache` their store. `calls` and `sweeps` reach generated code by
address. `workspace` is the contract between Python and a kernel, and `slots` extends it to matrices
that plug-ins choose at run time. `simd` and `vector_math` are arithmetic in vector registers.
"""
