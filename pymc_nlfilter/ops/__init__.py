"""Machine code as PyTensor Ops (`compiled`, `tape`), and under Numba and JAX (`backends`)."""
