"""What the filters that use the observation's density have in common."""

import numpy as np

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.compiler.program import Function, Program
from pymc_nlfilter.kernels import clouds
from pymc_nlfilter.statespace.traced import TracedModel
from pymc_nlfilter.tracing.expression import total


def density_refusal(model: TracedModel, needs_gaussian_shocks: bool = True) -> str | None:
    if model.observation.log_densities is None:
        return "the observation has no noise, and so no density"
    if needs_gaussian_shocks and model.shock_dist is not None:
        return "it integrates over Gaussian shocks, and the model has shock_dist="
    return None


def describing_function(model: TracedModel) -> Function:
    """For `kernels.clouds`: the observation's mean and covariance, the log density of the series
    before each one, and both tails. What the distribution does not offer is NaN."""
    observation, k = model.observation, len(model.observed)
    assert observation.log_densities is not None
    outputs = [
        np.full(k, np.nan) if observation.mean is None else observation.mean,
        np.full((k, k), np.nan) if observation.cov is None else observation.cov,
        [total(observation.log_densities[:i]) for i in range(k)],
        np.full((2, k), np.nan) if observation.tails is None else observation.tails,
    ]
    return Function(model.x, outputs, differentiable=False)


class Describer:
    """Predicted moments and tails of the observation, from clouds of predicted states."""

    def __init__(self, model: TracedModel) -> None:
        self._model = model
        self._program = Program(model.parameters, [], [describing_function(model)])

    def __call__(
        self, parameters: Floats, rows: Floats, ends: Integers, points: Floats, weights: Floats
    ) -> tuple[Floats, Floats, Floats | None]:
        """The cloud of row t is `points[:, ends[t] : ends[t + 1]]`, and its weights sum to 1."""
        address, theta = self._program.addresses()[0, 0], self._program.theta(parameters)
        mean, cov, tails = clouds.describe_clouds(
            address, theta, rows, len(self._model.observed), ends, points, weights
        )
        return mean, cov, None if self._model.observation.tails is None else tails
