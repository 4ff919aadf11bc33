"""The modes of a habitat that a mask cuts out: the eigenvalues -k² of the Laplacian on its cells.

Such a mode grows just as a wave of wavenumber k does, if movement is the same in all directions.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import eigsh

import hpc
from kernels.formulas.language.scope import Scope
from postprocess.errors import Unanswerable

_MOST_CELLS = 300_000
_LEAST_CELLS = {1: 4000, 2: 10_000}  # Fewer are subdivided, for accuracy.
_AT_ONCE = 16  # eigenvalues in a window
_MOST_PATCHES = 200


def habitat_of(case: Mapping[str, Any], varied: Collection[str]) -> NDArray[np.bool_]:
    """Which cells [row, column] are habitat, as a run would lay them out. The mask must not depend
    on the parameters named in `varied`."""
    domain = case["domain"]
    scope = Scope(case["parameters"], (), len(domain["size"]))
    if isinstance(domain["mask"], str):
        scope.formula(domain["mask"])
    if not scope.used.isdisjoint(varied):
        raise Unanswerable("the mask changes with what varies")
    # A case with the same domain and no dynamics lays out the mask just as a run does.
    bare = {
        "model": "reaction-diffusion",
        "domain": domain,
        "parameters": {name: case["parameters"][name] for name in scope.used},
        "species": {"_".join(["anything", *scope.used]): {"diffusion": 0}},
    }
    try:
        loaded: Any = hpc.load_case(bare, to_run=False)
        if np.prod([axis.length for axis in loaded.domain.axes], dtype=float) > _MOST_CELLS:
            raise Unanswerable(f"the mask has over {_MOST_CELLS} cells")
        grid = loaded.system(hpc.Communicator()).landscape.grid
    except hpc.InputError as error:
        raise Unanswerable(str(error).rstrip(".")) from None
    return grid.values(grid.mask, *map(range, grid.shape)) != 0


class MaskModes:
    """The wavenumbers of a mask's modes, worked out on demand in windows of the spectrum.

    The Laplacian is the five-point one, with no flux across the mask's border. `dirichlet[axis,
    end]` says which of the rectangle's own edges have a Dirichlet condition.
    """

    def __init__(
        self, habitat: NDArray, size: NDArray, periodic: NDArray, dirichlet: NDArray
    ) -> None:
        parts = max(1, int((_LEAST_CELLS[len(size)] / habitat.sum()) ** (1 / len(size))))
        parts = min(parts, max(1, int((10 * _MOST_CELLS / habitat.size) ** (1 / len(size)))))
        habitat = habitat.repeat(parts, axis=1).repeat(parts ** (len(size) - 1), axis=0)
        self._spacing = size[0] / habitat.shape[1]
        cells = np.where(habitat, habitat.cumsum().reshape(habitat.shape) - 1, -1)
        count, pairs, leaks = int(habitat.sum()), [], np.zeros(habitat.sum())
        for lines, wraps, ends in zip((cells.T, cells), periodic, dirichlet, strict=False):
            beside = np.stack([lines, np.roll(lines, -1, axis=0)])[:, : None if wraps else -1]
            pairs.append(beside[:, (beside >= 0).all(axis=0)])
            for line in lines[[0, -1]][ends]:
                leaks[line[line >= 0]] += 2  # The edge is half a cell away.
        joined = np.concatenate(pairs, axis=1)
        links = sparse.coo_array((np.ones(joined.shape[1]), tuple(joined)), (count, count))
        links += links.T
        self._matrix = (sparse.diags_array(links.sum(axis=0) + leaks) - links).tocsc()
        patches, labels = connected_components(links)
        # In each patch that touches no Dirichlet edge, a uniform change is a mode.
        self.closed_patches = patches - len(np.unique(labels[leaks > 0]))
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
