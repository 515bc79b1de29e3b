"""The errors raised for bad input, and warnings that point at the caller's line."""

import os
import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = f"{Path(__file__).parent}{os.sep}"


class ModelError(ValueError):
    """The model cannot be used as it is written.

    Examples:
        >>> nlf.models.stochastic_volatility(0, 1, 0.2).simulate(10)
        Traceback (most recent call last):
        pymc_nlfilter.errors.ModelError: The initial distribution is undefined ...
    """


class UnsupportedModelError(ModelError):
    """The model is sound, but this filter cannot handle it.

    Examples:
        >>> ssm = nlf.models.stochastic_volatility(0, 0.95, 0.2)
        >>> nlf.Kalman().loglik(ssm, [0.3, -1.2])
        Traceback (most recent call last):
        pymc_nlfilter.errors.UnsupportedModelError: Kalman() cannot handle this model: ...
    """


class DataError(ValueError):
    """The data or the inputs cannot be used as they are.

    Examples:
        >>> ssm = nlf.models.stochastic_volatility(0, 0.95, 0.2)
        >>> nlf.MixtureGaussian().loglik(ssm, [0.3, np.inf])
        Traceback (most recent call last):
        pymc_nlfilter.errors.DataError: y is infinite at label 1. ...
    """

    def __str__(self) -> str:
        # PyTensor appends to the arguments of an error that `pm.set_data` raises.
        return " ".join(map(str, self.args))


class ApproximationWarning(UserWarning):
    """A filter's approximation does not hold here. The message names a filter that would do better.

    It is issued for a failed check, a filter that is blind to a state, and weights that collapse.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=nlf.ApproximationWarning):
        ...     nlf.CDKF().loglik(nlf.models.stochastic_volatility(0, 0.95, 0.2), [0.3, -1.2])
        Traceback (most recent call last):
        pymc_nlfilter.errors.ApproximationWarning: CDKF() is blind to ...
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning, attributed to the first caller outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def require_count(name: str, value: object, minimum: int = 1) -> None:
    """Refuse an argument that is not a whole number of at least `minimum`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
