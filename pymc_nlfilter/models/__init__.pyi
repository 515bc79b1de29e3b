from .factors import factor_volatility as factor_volatility
from .inflation import mucsv_ec as mucsv_ec
from .inflation import mucsv_sw as mucsv_sw
from .inflation import ucsv as ucsv
from .risk import risk_return as risk_return
from .term_structure import quadratic_term_structure as quadratic_term_structure
from .volatility import stochastic_volatility as stochastic_volatility
