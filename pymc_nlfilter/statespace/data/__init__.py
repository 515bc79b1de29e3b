"""Data, from what users have to what kernels read.

`containers` makes a frame of anything, and `tables` an array of it, with the checks of `times` and
`cells`. `observations` holds that against a model's `requirements`, and `rows` lays it out.
`changing` and `storage` do the same for data in `pm.Data`.
"""
