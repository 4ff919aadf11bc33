"""Cases with masks, and the matrix by which a run would step a linear one."""

import numpy as np
from scipy import sparse

import hpc
from hpc.parallel.communicator import Communicator
from kernels.formulas.tree import Field


def masked(mask, size, spacing=1, **species):
    """The keys of a case for one species u. It only diffuses, unless told otherwise."""
    domain = {"size": size, "spacing": spacing, "mask": mask}
    return {"model": "reaction-diffusion", "species.u": species or {"diffusion": 1}} | {
        f"domain.{key}": value for key, value in domain.items()
    }


class Discretised:
    """A case's first species as NumPy evaluates its scheme. This compiles nothing."""

    def __init__(self, keys):
        self.system = hpc.load_case({}, keys).system(Communicator())
        self.grid, self.terms = self.system.landscape.grid, self.system.scheme.terms[0]
        self._cells = [range(length) for length in self.grid.shape]
        self.inside = self.grid.inside(*self._cells)
        self.shares = self.values(self.system.landscape.habitat.share) * self.inside
        rows, columns = np.indices(self.grid.shape)
        self.x, self.y = ((each + 0.5) * self.grid.spacing for each in (columns, rows))

    def values(self, tree, fields=None):
        return self.grid.values(tree, *self._cells, fields)

    def _beside(self, values, leaf):
        indices = self.grid.within_walls(*map(np.add, self._cells, leaf.offset))
        return values[np.ix_(*map(np.mod, indices, self.grid.shape))]

    def rate(self, density):
        """In each cell; 0 outside the habitat."""
        density = np.where(self.inside, density, 0)
        found = self.values(self.terms.rate, lambda leaf: self._beside(density, leaf))
        return np.where(self.inside, found, 0)

    def matrix(self):
        """Of a rate that is linear, for the cells of the habitat."""
        numbers, entries = self.inside.cumsum().reshape(self.inside.shape) - 1, []
        at_zero = self.values(self.terms.rate, lambda _: 0.0)
        for leaf in self.terms.rate.find(Field):
            weights = self.values(self.terms.rate, lambda each, one=leaf: float(each == one))
            parts = weights - at_zero, numbers, self._beside(numbers, leaf)
            entries.append([each[self.inside & (parts[0] != 0)] for each in parts])
        weights, own, others = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csc_array((weights, (own, others)), (self.inside.sum(),) * 2)

    def decay_rates(self, count):
        """The slowest."""
        matrix = self.matrix()
        start, near = np.cos(np.arange(matrix.shape[0])), 1e-4 / self.grid.spacing**2
        found = sparse.linalg.eigs(matrix, count + 1, sigma=near, v0=start)[0]
        return np.sort(-found.real)[:count]

    def steady(self):
        """The density in each cell at which a linear rate is 0."""
        found = np.zeros(self.grid.shape)
        found[self.inside] = sparse.linalg.spsolve(self.matrix(), -self.rate(0)[self.inside])
        return found
