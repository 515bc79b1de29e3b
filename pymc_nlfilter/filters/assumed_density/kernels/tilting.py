"""One series' integrals, by the lattice or by Gauss-Hermite nodes at the mode."""

import math

from pymc_nlfilter.array_types import Floats
from pymc_nlfilter.filters.assumed_density.kernels import lattice, mode, moments
from pymc_nlfilter.filters.assumed_density.kernels.lattice import MOST_LATTICE_NODES, Lattice
from pymc_nlfilter.filters.assumed_density.kernels.layout import (
    Cloud,
    SearchScratch,
    Site,
    Tilt,
    TiltCotangents,
    lay_out_cloud,
)
from pymc_nlfilter.native.jit import inline
from pymc_nlfilter.native.workspace import named, take, within

_MOST_LATTICES = 50


@inline
def _cloud(site: Site, placement: Floats, spare: Floats) -> Cloud:
    count = site.n_nodes or int(named(Lattice, placement).length) * 3 ** (site.depth - 1)
    return lay_out_cloud(within(spare), site.depth, site.depth + site.n_coefficients, count)


@inline
def _place_at_mode(
    site: Site, tilt: Tilt, settings: Floats, work: SearchScratch, cloud: Cloud
) -> None:
    rule = take(within(settings[site.rule :]), (site.depth + 1, site.n_nodes))
    mode.measure(tilt, work)
    mode.place(tilt, rule, work.factor, cloud)


@inline
def _refine(site: Site, tilt: Tilt, factor: Floats, placement: Floats, spare: Floats) -> float:
    """Try lattices until one will do, and keep that in `placement`."""
    scale = lattice.snap(tilt, factor)
    reach, term = abs(tilt.mode[0]) + lattice.REACH, math.nan
    current, is_first = lattice.covering(scale, reach), True
    for _ in range(_MOST_LATTICES):
        placement[0], placement[1], placement[2], placement[3] = current
        cloud = _cloud(site, placement, spare)
        lattice.place(current, tilt, cloud)
        term, weights = moments.weigh(tilt, cloud), cloud.weights[0][: int(current.length)]
        if is_first and lattice.is_cut_off(weights):
            reach *= 4
            current = lattice.covering(scale, reach)
        elif not math.isfinite(term) or lattice.has_converged(weights):
            break
        else:
            current, is_first = lattice.refined(current, weights), False
            if current.length > MOST_LATTICE_NODES:
                break
    return term


@inline
def integrate(
    site: Site, tilt: Tilt, settings: Floats, placement: Floats, work: SearchScratch, spare: Floats
) -> float:
    """Write the tilt's mode and moments, and return the series' term."""
    is_found = mode.find(tilt, mode.EXACT if site.n_nodes else lattice.ROUGH, work)
    if site.n_nodes:
        placement[0], cloud = is_found, _cloud(site, placement, spare)
        _place_at_mode(site, tilt, settings, work, cloud)
        term = moments.weigh(tilt, cloud)
    else:
        term = _refine(site, tilt, work.factor, placement, spare)
    moments.match(tilt, _cloud(site, placement, spare))
    return term


@inline
def integrate_adjoint(
    site: Site,
    tilt: Tilt,
    settings: Floats,
    placement: Floats,
    searches: tuple[SearchScratch, SearchScratch],
    spares: tuple[Floats, Floats],
    term_bar: float,
    tilt_bar: TiltCotangents,
    theta_bar: Floats,
) -> None:
    """The second of `searches` and of `spares` is for cotangents. The nodes are weighed again,
    because keeping them for every period would fill the memory."""
    (work, work_bar), used = searches, named(Lattice, placement)
    cloud, bar = _cloud(site, placement, spares[0]), _cloud(site, placement, spares[1])
    if site.n_nodes:
        _place_at_mode(site, tilt, settings, work, cloud)
    else:
        lattice.place(used, tilt, cloud)
    moments.weigh(tilt, cloud)
    moments.match_adjoint(tilt, cloud, term_bar, tilt_bar, bar)
    moments.weigh_adjoint(tilt, cloud, bar, tilt_bar, theta_bar)
    if not site.n_nodes and site.depth == 1 and used.spacing < lattice.FINE and tilt.root[0, 0]:
        moments.standardise_adjoint(tilt, cloud, term_bar, bar, tilt_bar)
    else:
        moments.write_points_adjoint(tilt, cloud, bar, tilt_bar)
    if site.follows_mode and placement[0]:
        mode.place_adjoint(
            tilt, work, cloud.nodes, bar.nodes, term_bar, work_bar, tilt_bar, theta_bar
        )
