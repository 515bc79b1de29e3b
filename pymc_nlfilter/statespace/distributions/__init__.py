"""PyMC's distributions as the filters need them.

`distribution` turns one into expressions, with the moments and supports that `families` knows.
`mixed` joins a list of them, and `sampling` draws from one.
"""
