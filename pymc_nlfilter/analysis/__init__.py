"""Questions to an estimated model.

`responses`, `variance` and `history` ask what its shocks do, through `dynamics`. `evidence`,
`priors` and `identification` ask what the data say of its parameters, and `backtests` how well it
predicts.
"""
