"""The primitives that methods share: dense algebra, special functions and random numbers.

They know arrays alone. `likelihood` has the signatures of every filter's kernels, and `tape` runs
the matrix algebra that comes before a filter.
"""
