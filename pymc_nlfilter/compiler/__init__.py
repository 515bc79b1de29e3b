"""From expressions to machine code.

A `program` splits off what depends on parameters alone, `codegen` writes its functions as LLVM, and
`compiled` binds them to a pair of kernels. The `interpreter` runs those too long to compile.
`sweeps` generates whole recursions over time. `tape` and its `arrays` record matrix algebra that is
too large to unroll. `background` shares a first run's compiling with other processes.
"""
