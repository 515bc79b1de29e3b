"""NUTS for one data set after another, with a single compiled function."""

import functools
from typing import Any

import numpy as np
import pymc as pm

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.errors import require_count
from pymc_nlfilter.inference.optimisation.objective import Objective
from pymc_nlfilter.inference.optimisation.starts import draw_start, read_starts
from pymc_nlfilter.inference.space import flatten


def check_target_accept(target_accept: float) -> None:
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must be between 0 and 1, not {target_accept!r}.")


class Sampler:
    """PyMC's NUTS, stepped here because `pm.sample` compiles its functions at every call."""

    def __init__(
        self,
        model: pm.Model,
        *,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 2,
        target_accept: float = 0.8,
        start: Any = None,
    ) -> None:
        require_count("draws", draws, 8)
        require_count("tune", tune, 0)
        require_count("chains", chains)
        check_target_accept(target_accept)
        self.objective = Objective(model, uses_priors=True)
        self._starts = read_starts(start, self.objective.space)
        self._model, self._target_accept = model, target_accept
        self._draws, self._tune, self._chains = draws, tune, chains

    @functools.cached_property
    def _log_density(self) -> Any:
        function = self._model.logp_dlogp_function(ravel_inputs=True)
        function.trust_input = True
        return function

    def sample(self, random_seed: Any) -> tuple[Floats, int, int]:
        """The values, (chains, draws, labels), and the divergences and gradients after tuning."""
        generators = np.random.default_rng(random_seed).spawn(self._chains)
        starts = self._starts * self._chains
        values, divergences, gradients = zip(*map(self._chain, starts, generators))
        return np.array(values), sum(divergences), sum(gradients)

    def _chain(self, centre: Floats, rng: np.random.Generator) -> tuple[list[Floats], int, int]:
        space = self.objective.space
        names = [variable.name for variable in space.inputs]
        point = space.point(draw_start(self.objective, centre, rng).position)
        position = flatten(list(point.values()))
        mass = pm.step_methods.hmc.quadpotential.QuadPotentialDiagAdapt(
            len(position), position, np.ones(len(position)), 10, rng=rng.spawn(1)[0]
        )
        step = pm.NUTS(
            model=self._model,
            logp_dlogp_func=self._log_density,
            initial_point=point,
            potential=mass,
            target_accept=self._target_accept,
            rng=rng,
        )
        for _ in range(self._tune):
            point, _ = step.step(point)
        step.stop_tuning()
        values, divergences, gradients = [], 0, 0
        for _ in range(self._draws):
            point, (statistics,) = step.step(point)
            values.append(space.values(flatten([point[name] for name in names])))
            divergences += bool(statistics["diverging"])
            gradients += int(statistics["tree_size"])
        return values, divergences, gradients
