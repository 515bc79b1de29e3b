"""The linear states of a `ConditionallyLinear`, given the data and a batch of drivers' paths."""

import numpy as np

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.compiler.sweeps import (
    Routine,
    Sweep,
    SweepProgram,
    SweepStage,
    SweepTape,
    shifted,
)
from pymc_nlfilter.filters.conditioning import Conditioned, draw_normal
from pymc_nlfilter.filters.nais.kernels.contract import BATCH
from pymc_nlfilter.filters.nais.targets import KalmanTarget
from pymc_nlfilter.native.sweeps import run_forward
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.calculus import jacobian
from pymc_nlfilter.tracing.expression import elementwise, select, substitute
from pymc_nlfilter.tracing.matrices import from_lower, lower_of, sandwich


class LinearSmoother:
    """The Kalman filter, the Rauch-Tung-Striebel smoother, and one path sampled backwards."""

    def __init__(self, model: TracedModel) -> None:
        target = KalmanTarget(model)
        self._n = n = len(target.system.x)
        given, noise, work = (SweepTape(array, BATCH) for array in ("given", "noise", "work"))
        at_path = dict(zip(target.system.h, given.with_lanes(len(target.system.h))))
        normals = noise.with_lanes(n)
        # A drawn state, the mean, and the lower triangle of the covariance.
        smoothed, earlier = (work.with_lanes(n * (n + 5) // 2) for _ in range(2))
        carried, in_sample = work.with_lanes(target.n_carried), work.with_lanes(1)
        last = shifted(carried, -1)
        filtering = [
            SweepStage(carried, substitute(target.step(None)[0], at_path), BATCH, "first"),
            SweepStage(carried, substitute(target.step(last)[0], at_path), BATCH, "later"),
            SweepStage(in_sample, 1, BATCH),
        ]
        mean, cov = target.filtered(carried)
        final = np.concatenate([draw_normal(mean, cov, normals), mean, lower_of(cov)])
        chosen = elementwise(select, shifted(in_sample, 1), shifted(earlier, 1), final)

        drawn, mean, lower = np.split(smoothed, [n, 2 * n])
        moments = target.prediction(last)[:2]
        earlier_mean, rest = Conditioned(*moments, n).rest(mean)
        earlier_cov = rest + sandwich(jacobian(earlier_mean, mean), from_lower(lower, n, True))
        earlier_draw = Conditioned(*moments, 2 * n).draw(drawn, shifted(normals, -1))
        smoothing = [
            SweepStage(smoothed, chosen, BATCH),
            SweepStage(
                earlier, [earlier_draw, earlier_mean, lower_of(earlier_cov)], BATCH, "later"
            ),
        ]
        row = SweepTape("row", width=len(target.model.row.symbols))
        tapes = {tape.array: tape for tape in (row, given, noise, work)}
        sweeps = [Sweep(filtering), Sweep(smoothing, backwards=True)]
        routine = Routine(sweeps, tapes, differentiable=False)
        self._program, self._width = SweepProgram(target.model.parameters, [routine]), work.width
        self._address = self._program.addresses()[0, 0]

    def __call__(
        self, parameters: Floats, rows: Floats, drivers: Floats, normals: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """For `drivers`, (periods, drivers, BATCH), and `normals`, (periods, states, BATCH): a path
        and the means, shaped as `normals`, and the covariances' lower triangles."""
        theta, n = self._program.theta(parameters), self._n
        work = np.zeros((len(rows) + 1, self._width // BATCH, BATCH))
        arrays = theta, rows, theta, normals, drivers, work, work
        run_forward(self._address, len(rows), tuple(np.ravel(array) for array in arrays))
        return work[:-1, :n], work[:-1, n : 2 * n], work[:-1, 2 * n : n * (n + 5) // 2]
