"""What `filter`, `smooth` and `forecast` return, for any engine.

Each runs on `cases`: one for a model, or one for each unit of a panel. `estimates` and `forecasts`
label the runs and mix them over a posterior. `scenarios` and `steering` add conditions, `risk` adds
quantiles of the `predictive` distribution, and `resuming` keeps a filter's last state.
"""

from pymc_nlfilter.filters.results.estimates import MomentMixer

__all__ = ["MomentMixer"]
