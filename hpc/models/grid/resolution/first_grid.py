"""Chooses the grid on which a run begins, from the lengths that its case and its start show.

Those are the lengths of its formulas, of its kernels and of its mask, and the shortfall of its
start on a coarse grid. What the solution brings later is for `observers/checks/resolution.py` to
find.
"""

from collections.abc import Iterator
from functools import partial
from math import sqrt
from typing import NamedTuple

import numpy as np

from hpc.errors import InputError
from hpc.models.grid.block import require_room_for_draft
from hpc.models.grid.case import GridCase
from hpc.models.grid.landscape.means import kernel_width
from hpc.models.grid.landscape.moving import movers
from hpc.models.grid.resolution.coefficients import Coefficients, Equations
from hpc.models.grid.resolution.data_cells import on_cells_of_data
from hpc.models.grid.resolution.formula_lengths import length_of
from hpc.models.grid.resolution.narrow_parts import spacing_for_passages, spacing_for_release
from hpc.models.grid.resolution.shortfall import FLAT, find_shortfall
from hpc.models.grid.resolution.spacings import (
    MARGIN,
    PATCHES_NEED_A_SIZE,
    affordable_spacing,
    cells_at,
)
from hpc.models.grid.resolution.transects import Transects, take_transects
from hpc.models.grid.system import Model
from hpc.parallel.arrays import Piece
from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import Decomposition
from hpc.parallel.memory import require_memory
from kernels.formulas.tree import Field
from kernels.grid.discretise.species import HUGE

_FEWEST_CELLS = {1: 64, 2: 32}  # along the longer side, by dimensions
_FEWEST_WITH_DATA = 8
_MOST_TO_TRY = 2**16  # cells. The start is not laid on a larger grid just to be looked at.
_CELLS_PER_KERNEL = 2  # in a kernel's standard deviation
_ROOM_FOR_STEP = 1.6  # times the least spacing at which diffusion allows a typed step


class _Need(NamedTuple):
    """Of several, the least is the one that counts."""

    spacing: float
    cause: str = "the domain"


def with_first_grid(case: GridCase, comm: Communicator) -> GridCase:
    """The case with a spacing and an order. All ranks call this."""
    case = comm.on_root(partial(on_cells_of_data, case))
    require_room_for_draft(case, comm)
    model, domain = case.laid_out(comm), case.domain
    if not domain.has_order:
        case = case.choosing({"domain.order": _highest_order(case, model)})
    if model.is_featureless or model.has_patches or (domain.given_cell and not model.has_movement):
        return case.choosing({"domain.spacing": _spacing_of_patches(case, model)})
    need = comm.on_root(lambda: min(_lengths_in_case(case, model)))
    was_tried = False
    while True:
        spacing = affordable_spacing(domain, need.spacing, f"{need.cause} calls for")
        case = case.choosing({"domain.spacing": spacing})
        if was_tried and cells_at(domain, spacing) > _MOST_TO_TRY:
            return case
        model, was_tried = case.laid_out(comm), True
        transects = _transects_of_start(case, model, comm)
        need = comm.on_root(partial(_length_in_start, case, model, transects))
        need = need._replace(spacing=need.spacing / MARGIN) if need.spacing < spacing else need
        if (factor := model.landscape.mask_needs_finer(comm)) > 1:
            need = min(need, _Need(spacing / factor, "the shape of the mask"))
        if need.spacing >= spacing:
            return case


def _spacing_of_patches(case: GridCase, model: Model) -> float:
    """For a model that gives no reason for any spacing: the cells of its data, or else of 1."""
    domain = case.domain
    if domain.given_cell:
        return domain.given_cell
    if domain.is_divided_by(1.0) and (model.has_patches or cells_at(domain, 1.0) <= _MOST_TO_TRY):
        return 1.0
    if model.has_patches:
        raise InputError(PATCHES_NEED_A_SIZE)
    return affordable_spacing(domain, _coarsest(case), "the domain calls for")


def _coarsest(case: GridCase) -> float:
    """Enough cells for a smooth figure, unless a typed step would be unstable on those."""
    domain, ndim = case.domain, len(case.domain.size)
    if domain.given_cell:
        spacing = min(domain.given_cell, max(domain.size) / _FEWEST_WITH_DATA)
    else:
        spacing = max(domain.size) / _FEWEST_CELLS[ndim]
    fastest = max(case.uniform_diffusivities().values(), default=0.0)
    return max(spacing, _ROOM_FOR_STEP * sqrt(2 * ndim * max(fastest, 0) * (case.time.step or 0)))


def _lengths_in_case(case: GridCase, model: Model) -> Iterator[_Need]:
    domain, landscape = case.domain, model.landscape
    yield _Need(_coarsest(case))
    formulas = [field.operand for field in landscape.means]
    for each in model.species:
        # A factor outside a derivative may have a pole, as in polar coordinates.
        formulas += [
            each.reaction,
            each.diffusion,
            *(p for f in each.fluxes for p in f.formulas[1:]),
        ]
    yield _Need(length_of(formulas, landscape.grid, domain), "a formula in x or y")
    for each in model.species:
        yield _Need(
            spacing_for_passages(each.diffusion, landscape.grid, domain), "a narrow passage"
        )
    for mover in movers(landscape.formulas_of(model.species), domain, case.time.end):
        yield _Need(mover.spacing, "a formula that moves")
    for mean in filter(lambda each: each.radius, landscape.means):
        yield _Need(kernel_width(mean, len(domain.size)) / _CELLS_PER_KERNEL, "a mean's kernel")
    for s, start in model.starts.items():
        is_smoothed = model.species[s].spreads(Field(s))
        spacing = min(
            length_of([start], landscape.grid, domain, is_smoothed),
            spacing_for_release(model, s, domain),
        )
        yield _Need(spacing, f"the start of {model.names[s]}")


def _transects_of_start(case: GridCase, model: Model, comm: Communicator) -> Transects:
    shape, ndim = model.landscape.grid.shape, len(case.domain.size)
    block = Decomposition.choose(shape, comm.size).block(comm.rank)[-ndim:]
    lengths, start = [len(span) for span in block], tuple(span.start for span in block)
    needed = 8 * len(model.names) * int(np.prod(lengths))
    require_memory(comm, needed, f"the start on {case.domain.describe()}", "Use more nodes.")
    pieces = {name: Piece(np.zeros(lengths), start) for name in model.names}
    with comm.sharing_errors():
        model.fill_start(pieces)
    return take_transects(comm, shape, list(pieces.values()))


@np.errstate(all="ignore")
def _length_in_start(case: GridCase, model: Model, transects: Transects) -> _Need:
    found = Coefficients(Equations(model), transects, 0.0)
    worst = find_shortfall(found, case.domain.order, FLAT * found.sizes)
    cause = worst.cause.format(model.names[worst.species])
    return _Need(case.domain.cell_width / max(worst.factor, 1e-9), cause)


def _highest_order(case: GridCase, model: Model) -> int:
    """Order 4 needs far fewer cells where all is smooth. It gains nothing at a border or a jump in
    the landscape. Where it dips below zero the floor adds a little, which would show in a total
    that is conserved, and a fixed step takes the dip for an instability."""
    species, landscape = model.species, model.landscape
    is_plain = all(each.diffusion.is_constant and not each.fluxes for each in species)
    is_plain &= not any(each.reaction.is_constant and not each.signed for each in species)
    is_plain = is_plain and not any(mean.radius for mean in landscape.means)
    is_plain &= bool(case.time.tolerance) or all(each.lowest == -HUGE for each in species)
    if model.is_featureless or not is_plain or landscape.grid.mask or model.is_noisy:
        return 2
    try:
        case.choosing({"domain.order": 4}).landscape().require_order([True] * len(species))
    except ValueError:
        return 2
    return 4
