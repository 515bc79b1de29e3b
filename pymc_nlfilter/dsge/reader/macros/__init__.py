"""Dynare's macro language: `directives` expands a file, with `expressions` on its `values`."""
