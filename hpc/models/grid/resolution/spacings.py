"""Which grids herdsim may choose: round spacings that divide the domain, up to a limit."""

from math import ceil, floor, log10, prod

from hpc.errors import InputError
from hpc.models.grid.keys import GridDomain

# By dimensions, the most cells that herdsim chooses, and a number that costs next to nothing.
_MOST_CELLS = {1: 2**20, 2: 2**24}
FEW_CELLS = {1: 2**15, 2: 2**17}

MARGIN = 1.15  # by which a new grid is finer than seems needed, so that it seldom falls short
PATCHES_NEED_A_SIZE = (
    "With noise on a plane, or in a species that does not diffuse, the result depends on the size "
    "of a cell however small that is. Give it as domain.spacing."
)

_FOR_ROUNDNESS = 1.3  # A spacing may be finer by this factor, to have fewer digits.
_MOST_WASTE = 4  # along a side, where the sides of the domain have little in common


def cells_at(domain: GridDomain, spacing: float) -> float:
    return prod(length / spacing for length in domain.size)


def round_spacing(domain: GridDomain, widest: float) -> float:
    """A spacing of at most `widest`, which divides the domain and the cells of its data."""
    if whole := domain.given_cell:
        return whole / ceil(whole / widest * (1 - 1e-9))
    power = floor(log10(widest))
    for digits in (1, 2, 3, 4):
        unit = power - digits + 1
        counts = range(floor(widest / 10.0**unit * (1 + 1e-9)), 0, -1)
        for spacing in (float(f"{count}e{unit}") for count in counts):
            if spacing * _FOR_ROUNDNESS < widest:
                break
            if domain.is_divided_by(spacing):
                return spacing
    return domain.widest_spacing / ceil(domain.widest_spacing / widest * (1 - 1e-9))


def keys_for(domain: GridDomain, spacing: float) -> str:
    """For a message: what to type for that spacing, with the data and the frames on their cells."""
    keys = {
        "spacing": spacing,
        "data_spacing": domain.data_spacing,
        "frame_spacing": domain.frame_spacing,
    }
    return " and ".join(f"domain.{key} = {value:.12g}" for key, value in keys.items() if value)


def affordable_spacing(domain: GridDomain, widest: float, cause: str) -> float:
    """As `round_spacing`, but it raises InputError where that would give too many cells. The
    message begins with `cause`."""
    spacing, ndim = round_spacing(domain, widest), len(domain.size)
    cells = cells_at(domain, spacing)
    if spacing * _MOST_WASTE < widest and cells > FEW_CELLS[ndim] and not domain.given_cell:
        part = max(domain.size) / 200
        lengths = ", ".join(f"{max(1, round(n / part)) * part:.12g}" for n in domain.size)
        raise InputError(
            f"only square cells of {spacing:.3g} or less divide {domain.describe()}. Round it to "
            f"[{lengths}], or give that domain.spacing."
        )
    if cells > _MOST_CELLS[ndim] and spacing != domain.given_cell:
        raise InputError(
            f"{cause} cells of about {widest:.2g}. That makes {cells:.2g} of them, and herdsim "
            f"chooses up to {_MOST_CELLS[ndim]:.2g}. Check the units of the size and of the "
            f"movement. To run it so, give {keys_for(domain, spacing)}; or give a wider spacing, "
            "if the cells are meant as patches."
        )
    return spacing
