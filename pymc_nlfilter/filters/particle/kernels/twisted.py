"""The likelihood with NAIS's density as the proposal: fit that, and then run the particles.

Twisted weights have seen later data, so only the sum of their terms means anything. A smaller run
without tilts, which is the plain filter, shares that sum out among the periods.

The functions are NAIS's and then the particle filter's. The sizes are NAIS's, those of each of the
two runs, and the columns of the fit's tape that hold the tilts.
"""

import math

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.filters.nais.kernels.contract import NaisFunctions, NaisSizes
from pymc_nlfilter.filters.nais.kernels.density import fitted_density
from pymc_nlfilter.filters.nais.kernels.importance import informative
from pymc_nlfilter.filters.particle.kernels.contract import N_NUMBERS, ParticleKernels
from pymc_nlfilter.kernels.clouds import is_observed
from pymc_nlfilter.kernels.likelihood import FORWARD
from pymc_nlfilter.native.calls import caller
from pymc_nlfilter.native.jit import callee, routine
from pymc_nlfilter.native.workspace import allocate, allocate_zeros, named

_N_FUNCTIONS, _N_SIZES = len(NaisFunctions._fields), len(NaisSizes._fields)
# A plain filter that is further off than this has failed, and its terms say nothing.
_WIDEST_GAP = 1e3
_call_forward = caller(FORWARD)


@routine
def _extend(rows: Floats, density: Floats, width: int, columns: Integers, extended: Floats) -> None:
    """Each extended row is a row of data and its tilts, and then the same for the next period.
    Tilts are zero after the last period, and everywhere if there is no density or it has failed."""
    periods, n_data, is_fitted = len(rows), rows.shape[1], len(density) > 0
    for t in range(periods if is_fitted else 0):
        for column in columns:
            is_fitted &= math.isfinite(density[t * width + column])
    for t in range(periods):
        for lead in range(2):
            target = extended[t, lead * (n_data + len(columns)) :]
            for i in range(n_data):
                target[i] = rows[min(t + lead, periods - 1), i]
            has_tilts = is_fitted and t + lead < periods
            for i in range(len(columns)):
                target[n_data + i] = density[(t + lead) * width + columns[i]] if has_tilts else 0.0


@routine
def _apportion(twisted: Floats, plain: Floats, rows: Floats, series: int, terms: Floats) -> None:
    """The plain terms, each moved by the same amount so that they add up to the twisted ones."""
    gap, n_observed = 0.0, 0
    for t in range(len(rows)):
        gap += twisted[t] - plain[t]
        n_observed += is_observed(rows[t], series)
    for t in range(len(rows)):
        share = gap / n_observed if is_observed(rows[t], series) else 0.0
        terms[t] = plain[t] + share if abs(gap) < _WIDEST_GAP else twisted[t]


@callee
def forward(
    functions: Integers, numbers: Integers, constants: Floats, theta: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    sizes, own, terms = named(NaisSizes, numbers), numbers[_N_SIZES:], allocate_zeros(len(rows))
    rows, fewer, columns = (
        rows[: informative(rows, sizes.series)],
        own[N_NUMBERS:],
        own[2 * N_NUMBERS :],
    )
    if len(rows) == 0:
        return terms, terms
    moves, extended = (
        functions[_N_FUNCTIONS:],
        allocate((len(rows), 2 * (rows.shape[1] + len(columns)))),
    )
    address = named(ParticleKernels, moves).forward[0]
    density = fitted_density(functions, numbers, constants, theta, rows)
    _extend(rows, density, sizes.fit_width, columns, extended)
    twisted, health = _call_forward(address, (moves, own, constants, theta, extended))
    _extend(rows, density[:0], sizes.fit_width, columns, extended)
    plain = _call_forward(address, (moves, fewer, constants, theta, extended))[0]
    _apportion(twisted, plain, rows, sizes.series, terms)
    return terms, health
