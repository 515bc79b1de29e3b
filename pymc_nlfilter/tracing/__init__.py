"""From PyTensor graphs to scalar expressions, and calculus on them.

`scalarize` walks a graph, with a rule from `operations`, `scalars` or `indexing` for each Op, and
yields the nodes of `expression`. `calculus` differentiates those, and `matrices` does algebra on
them.
"""
