"""The compiled code of the linear filter. It knows arrays alone.

`recursion` first finds each period's gain, by `diffuse` or `low_rank` for as long as one of them
applies and then by `riccati`, and only then filters the data. `system` holds the matrices.
"""
