"""Predictions from the past alone, and their evaluation.

`backtest` plans the work. `refits` does it by point estimates and `reweighting` by a posterior,
both on the `windows` of one term. `result` holds the table, which `statistics` tests.
"""
