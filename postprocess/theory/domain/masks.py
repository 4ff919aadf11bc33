"""The modes of a habitat that a mask cuts out: the eigenvalues -k² of the Laplacian on its cells.

Such a mode grows just as a wave of wavenumber k does, if movement is the same in all directions.
The Laplacian is the one that a run would use, with its cut cells and its conditions at the border.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from math import ceil, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import eigsh

import hpc
from kernels.formulas.language.scope import Scope
from kernels.formulas.tree import Field
from kernels.grid.discretise.species import SIDES, Along
from postprocess.errors import Unanswerable

_MOST_CELLS = 300_000
_LEAST_CELLS = {1: 4000, 2: 10_000}  # Fewer are subdivided, for accuracy.
_AT_ONCE = 16  # eigenvalues in a window
_MOST_PATCHES = 200
_LEAK = 1e-9  # of a cell's exchange with its neighbours: less is rounding


class MaskedDomain:
    """A case's domain, on which one species only diffuses. The mask must not depend on the
    parameters named in `varied`."""

    def __init__(self, case: Mapping[str, Any], varied: Collection[str]) -> None:
        domain = case["domain"]
        scope = Scope(case["parameters"], (), len(domain["size"]))
        if isinstance(domain["mask"], str):
            scope.formula(domain["mask"])
        if not scope.used.isdisjoint(varied):
            raise Unanswerable("the mask changes with what varies")
        self._name = "_".join(["anything", *scope.used])
        self._bare = {
            "model": "reaction-diffusion",
            "domain": {key: domain[key] for key in domain if key not in ("order", "frame_spacing")},
            "parameters": {name: case["parameters"][name] for name in scope.used},
            "species": {self._name: {"diffusion": 1}},
        }
        with _unanswerable_if_refused():
            cells, ndim = self._coarse_cells(), len(domain["size"])
            if prod(domain["size"]) / cells["domain.spacing"] ** ndim > _MOST_CELLS:
                raise Unanswerable(f"the mask has over {_MOST_CELLS} cells")
            landscape = self._loaded(cells).system(hpc.Communicator()).landscape
        grid, every = landscape.grid, list(map(range, landscape.grid.shape))
        inside = grid.inside(*every)
        self.sides_reached = [
            side
            for side in list(SIDES)[: 2 * ndim]
            if grid.values(Along(side) * landscape.habitat.opening(SIDES[side]), *every).any()
        ]
        parts = int((_LEAST_CELLS[ndim] / inside.sum()) ** (1 / ndim))
        parts = max(1, min(parts, int((10 * _MOST_CELLS / inside.size) ** (1 / ndim))))
        self.spacing: float = cells["domain.spacing"] / parts
        self._cells = cells | {"domain.spacing": self.spacing}

    def _coarse_cells(self) -> dict[str, float]:
        """The keys for the case's own cells, or those of its maps, or else some that fit."""
        loaded = self._loaded({})
        domain = (loaded if loaded.domain.spacing else hpc.on_cells_of_data(loaded)).domain
        if not (spacing := domain.spacing or domain.data_spacing):
            wanted = (prod(domain.size) / _LEAST_CELLS[len(domain.size)]) ** (1 / len(domain.size))
            spacing = domain.widest_spacing / ceil(domain.widest_spacing / wanted)
        return {"domain.spacing": spacing, "domain.data_spacing": domain.data_spacing or spacing}

    def laplacian(self, held: Collection[str]) -> sparse.csr_array:
        """Times the spacing squared, on cells that are fine enough. `held` are the sides, or
        "mask", that have a Dirichlet condition. The others are closed."""
        edges = {f"edges.{side}.{self._name}.value": 0 for side in held}
        with _unanswerable_if_refused():
            system = self._loaded(self._cells | edges).system(hpc.Communicator())
        grid, rate = system.landscape.grid, system.scheme.terms[0].rate
        rows, columns = map(range, grid.shape)
        inside = grid.inside(rows, columns)
        cells, entries = inside.cumsum().reshape(inside.shape) - 1, []
        for leaf in sorted(rate.find(Field), key=repr):
            # The rate is linear, so with 1 in that neighbour alone it is the neighbour's weight.
            weights = grid.values(rate, rows, columns, lambda field, one=leaf: float(field == one))
            beside = grid.within_walls(*map(np.add, (rows, columns), leaf.offset))
            others = cells[np.ix_(*map(np.mod, beside, grid.shape))]
            entries.append([each[inside & (weights != 0)] for each in (weights, cells, others)])
        weights, own, others = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((weights * self.spacing**2, (own, others)), (inside.sum(),) * 2)

    def _loaded(self, keys: Mapping[str, Any]) -> Any:
        return hpc.load_case(self._bare, keys, to_run=False)


@contextmanager
def _unanswerable_if_refused() -> Iterator[None]:
    try:
        yield
    except hpc.InputError as error:
        raise Unanswerable(str(error).rstrip(".")) from None


class MaskModes:
    """The wavenumbers of a mask's modes, worked out on demand in windows of the spectrum.

    `dirichlet[axis, end]` says which of the rectangle's own edges have a Dirichlet condition. It
    has one more row, for the mask's border.
    """

    def __init__(self, domain: MaskedDomain, dirichlet: NDArray) -> None:
        held = [side for side, is_held in zip(SIDES, dirichlet[:-1].flat, strict=False) if is_held]
        laplacian = domain.laplacian(held + ["mask"] * bool(dirichlet[-1].any()))
        self._spacing, own = domain.spacing, sparse.diags_array(laplacian.diagonal())
        # Each row has been divided by its cell's share. This symmetric matrix has the same modes.
        links = ((laplacian - own) * (laplacian - own).T).sqrt()
        self._matrix, count = (-own - links).tocsc(), laplacian.shape[0]
        patches, labels = connected_components(links)
        # In each patch that touches no Dirichlet edge, a uniform change is a mode.
        self.closed_patches = patches - len(np.unique(labels[laplacian.sum(axis=1) < -_LEAK]))
        if self.closed_patches > _MOST_PATCHES:
            raise Unanswerable(f"the mask has over {_MOST_PATCHES} patches")
        self._windows = [self._window(-0.1 / count**2, _AT_ONCE + self.closed_patches)]
        self.lowest = float(self._windows[0][0])

    def known(self) -> NDArray:
        """The wavenumbers that have been worked out so far, without 0."""
        return np.concatenate(self._windows)

    def seek_near(self, wavenumber: float) -> None:
        """Works out the next mode to each side of this wavenumber, unless those are known."""
        if any(
            (not index or found[0] <= wavenumber) and wavenumber <= found[-1]
            for index, found in enumerate(self._windows)
        ):
            return
        if wavenumber * self._spacing > 1.5:
            raise Unanswerable("the waves that grow are too short for the cells of the mask")
        for count in (_AT_ONCE, 8 * _AT_ONCE):
            found = self._window((wavenumber * self._spacing) ** 2, count)
            self._windows.append(found)
            if len(found) and found[0] <= wavenumber <= found[-1]:
                break

    def _window(self, square: float, count: int) -> NDArray:
        """The wavenumbers of the `count` eigenvalues nearest to `square`, which is (k ×
        spacing)²."""
        cells = self._matrix.shape[0]
        start = np.random.default_rng(0).normal(size=cells)
        count = min(count, cells - 1)
        found = eigsh(self._matrix, count, sigma=square, v0=start, return_eigenvectors=False)
        return np.sqrt(np.sort(found[found > 1e-13])) / self._spacing
