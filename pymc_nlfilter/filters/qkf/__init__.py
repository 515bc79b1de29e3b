from pymc_nlfilter.filters.qkf.filter import QKF

__all__ = ["QKF"]
