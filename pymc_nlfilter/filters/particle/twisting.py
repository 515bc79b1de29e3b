"""NAIS's importance density as a particle filter's proposal (Scharth and Kohn, 2016).

A particle moves by the tilted transition of `filters.nais.chain`. Its weight is *twisted* by chi,
the tilts' guess at the density of the later data, so resampling favours the particles that those
data will favour. It carries log chi as its last element, to divide it out again in the next period.
"""

import math

import numpy as np

from pymc_nlfilter.filters.nais.chain import PathTilt
from pymc_nlfilter.filters.nais.targets import target_of
from pymc_nlfilter.filters.particle.schemes import Move, ParticleScheme
from pymc_nlfilter.tracing.expression import (
    ROW,
    Exprs,
    as_exprs,
    select,
    substitute,
    symbols,
    total,
)
from pymc_nlfilter.tracing.matrices import from_lower, lower_of


def tilt_entries(tilt: PathTilt) -> Exprs:
    """In the order in which a row of `kernels.twisted` holds them."""
    return np.concatenate([tilt.centre, tilt.slope, lower_of(tilt.precision)])


class Twisted(ParticleScheme):
    """`plain` says what becomes of the states that are drawn."""

    is_guided = True

    def __init__(self, plain: ParticleScheme) -> None:
        super().__init__(plain.model)
        self._plain, self._target = plain, target_of(plain.model)
        self.particle = symbols("x", self.layout.width + 1)
        self._row_width = 0
        self._now, self._next = self._take_period(), self._take_period()

    def _take(self, count: int) -> Exprs:
        self._row_width += count
        return symbols("row", count, ROW, self._row_width - count)

    def _take_period(self) -> tuple[Exprs, list[PathTilt]]:
        """The symbols of a period's data and tilts."""
        data, tilts = self._take(len(self.model.row.symbols)), []
        for size in (len(group) for group, _ in self._target.groups):
            centre, slope, lower = map(self._take, (size, size, size * (size + 1) // 2))
            tilts.append(PathTilt(centre, slope, from_lower(lower, size, symmetric=True)))
        return data, tilts

    def first(self) -> Move:
        return self._move(is_first=True)

    def later(self) -> Move:
        return self._move(is_first=False)

    def _move(self, is_first: bool) -> Move:
        latent, (data, tilts), (next_data, next_tilts) = self._target.latent, self._now, self._next
        drawn, n_normals, ratios, guesses = latent.x.copy(), 0, [], []
        for (group, _), tilt, next_tilt in zip(self._target.groups, tilts, next_tilts):
            part = latent.part(group)
            step = (
                (part.initial_mean, part.initial_root) if is_first else (part.mean, part.loadings)
            )
            normals = symbols("normal", step[1].shape[1], start=n_normals)
            drawn[group], ratio = tilt.draw(*step, normals)
            ahead = dict(zip([*part.x, *data], [*drawn[group], *next_data]))
            next_step = (substitute(array, ahead) for array in (part.mean, part.loadings))
            guesses.append(next_tilt.log_normaliser(*next_step))
            ratios.append(ratio)
            n_normals += len(normals)
        particle, fit = self._plain.arrival(drawn, is_first)
        twist = select(abs(total(guesses)) < math.inf, total(guesses), 0)
        log_weight = fit + total(ratios) + twist - (0 if is_first else self.particle[-1])
        return Move(symbols("normal", n_normals), as_exprs([*particle, twist]), log_weight)
