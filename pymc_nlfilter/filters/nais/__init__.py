"""NAIS: importance sampling of whole paths, from a density that is fitted by quadrature.

`filter` holds the settings and the refusals. `targets` says what is sampled and how the data bear
on it, `chain` writes the density of one group of states, and `scheme` puts those together as
generated routines, with `looped` for large Kalman filters. `kernels.importance` runs the routines
and their adjoints. `engine` draws the smoother's paths, with `smoother` for linear states;
`windows` filters and starts forecasts; `weights` judges the weights.
"""

from pymc_nlfilter.filters.nais.filter import NAIS

__all__ = ["NAIS"]
