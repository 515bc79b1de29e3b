"""What surrounds the filters in a PyMC model, through this package's own compiler.

PyTensor takes seconds to compile priors and transforms, and interprets them slowly. `translation`
turns them into scalar expressions instead, `weights` finds how the filters' terms count, and
`circuit` chains both with the filters into a log density that `kernels` runs in one call.
Whatever they cannot take raises `Untranslatable`, and is left to PyTensor.
"""
