"""The arrays of the assumed-density update, by name.

A series' density reads `depth` signals s. Before the update s = centre + root z, for a standard
normal z, and all integrals are over z.
"""

from typing import NamedTuple

from pymc_nlfilter.array_types import Floats, Integers
from pymc_nlfilter.native.jit import inline
from pymc_nlfilter.native.simd import padded
from pymc_nlfilter.native.workspace import Room, take


class SiteSizes(NamedTuple):
    """A `Site` for each series follows these integers."""

    series: int
    signals: int
    # The outputs of the first function: the signals' loadings and offsets, and the constants.
    prepared: int
    # The most that any site has.
    depth: int
    inputs: int
    nodes: int
    # Whether the loadings need a cotangent.
    has_free_loadings: int


class Site(NamedTuple):
    functions: int  # where its `SiteFunctions` start
    first_signal: int
    depth: int
    constants: int  # where its coefficients start among the prepared numbers; its data follow
    n_coefficients: int
    rule: int  # where its Gauss-Hermite rule starts among the settings
    n_nodes: int  # of that rule, or 0 for the lattice
    follows_mode: int  # whether the result depends on where that rule's nodes are


class SiteFunctions(NamedTuple):
    """Of the signals and the coefficients."""

    density: Integers  # its logarithm
    derivatives: Integers  # that, its gradient and its Hessian, at one point
    parabola: Integers  # for a lattice of two signals, the slope and the curvature in the second


class Tilt(NamedTuple):
    """One series in one period: the distribution of z, tilted by the density."""

    functions: SiteFunctions
    theta: Floats
    coefficients: Floats
    data: Floats
    centre: Floats
    root: Floats
    mode: Floats
    # The mean and the covariance of z, given the series.
    shift: Floats
    spread: Floats


class SiteRecords(NamedTuple):
    """The workspace, by period, and then mostly by signal."""

    mean: Floats
    cov: Floats
    prepared: Floats
    gain: Floats  # Cov(z, x)
    centre: Floats
    root: Floats
    mode: Floats
    shift: Floats
    spread: Floats
    placement: Floats  # by series: a `Lattice`, or whether the mode was found
    terms: Floats  # by series


@inline
def lay_out_records(room: Room, sizes: SiteSizes, states: int, periods: int) -> SiteRecords:
    return SiteRecords(
        mean=take(room, (periods, 1, padded(states))),
        cov=take(room, (periods, states, padded(states))),
        prepared=take(room, (periods, sizes.prepared)),
        gain=take(room, (periods, sizes.signals, padded(states))),
        centre=take(room, (periods, sizes.signals)),
        root=take(room, (periods, sizes.signals, sizes.depth)),
        mode=take(room, (periods, sizes.signals)),
        shift=take(room, (periods, sizes.signals)),
        spread=take(room, (periods, sizes.signals, sizes.depth)),
        placement=take(room, (periods, sizes.series, 4)),
        terms=take(room, (periods, sizes.series)),
    )


class SearchScratch(NamedTuple):
    point: Floats  # the signals and the coefficients
    derivatives: Floats
    factor: Floats  # the lower Cholesky factor of minus the Hessian in z
    step: Floats
    trial: Floats
    square: Floats


@inline
def lay_out_search(room: Room, sizes: SiteSizes) -> SearchScratch:
    d = sizes.depth
    return SearchScratch(
        point=take(room, (sizes.inputs,)),
        derivatives=take(room, (1 + d + d * d,)),
        factor=take(room, (d, d)),
        step=take(room, (d,)),
        trial=take(room, (d,)),
        square=take(room, (d, d)),
    )


class Cloud(NamedTuple):
    """A column for each node."""

    nodes: Floats  # z
    weights: Floats
    points: Floats  # the density's inputs
    values: Floats


@inline
def lay_out_cloud(room: Room, depth: int, inputs: int, count: int) -> Cloud:
    return Cloud(
        nodes=take(room, (depth, count)),
        weights=take(room, (1, count)),
        points=take(room, (inputs, count)),
        values=take(room, (2, count)),
    )


class TiltCotangents(NamedTuple):
    coefficients: Floats
    centre: Floats
    root: Floats
    shift: Floats
    spread: Floats
