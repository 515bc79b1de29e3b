from .estimates import forecast as forecast
from .estimates import residuals as residuals
from .estimates import states as states
from .parameters import identification as identification
from .parameters import prior_posterior as prior_posterior
from .shocks import impulse_responses as impulse_responses
from .shocks import shock_decomposition as shock_decomposition
from .shocks import variance_decomposition as variance_decomposition
