import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hpc.parallel.communicator import Communicator
from hpc.parallel.decomposition import Decomposition
from hpc.parallel.halo import HaloExchange

SHAPES = st.tuples(st.integers(1, 30), st.integers(1, 30))


@given(SHAPES, st.integers(1, 40))
def test_blocks_cover_the_grid_once_and_evenly(shape, ranks):
    grid = Decomposition.choose(shape, ranks)
    blocks = [grid.block(rank) for rank in range(ranks)]
    covered = np.zeros(shape, int)
    for rank, (rows, columns) in enumerate(blocks):
        covered[np.ix_(rows, columns)] += 1
        for row, column in zip(rows, columns, strict=False):
            assert grid.owner(0, row) * grid.parts[1] + grid.owner(1, column) == rank
    assert (covered == 1).all()
    for axis in (0, 1):
        assert np.ptp([len(block[axis]) for block in blocks if block[0]]) <= 1
    assert all(rows for rows, _ in blocks) or ranks > max(shape)


def test_splits_keep_cuts_short():
    assert Decomposition.choose((4096, 4096), 2).parts == (2, 1)
    assert Decomposition.choose((4096, 4096), 16).parts == (4, 4)
    assert Decomposition.choose((64, 4096), 4).parts == (1, 4)


class Post:
    """Stands in for MPI between ranks that take turns, by delivering in the order of sending."""

    def __init__(self, rank, mail):
        self.rank, self.mail = rank, mail

    def Isend(self, buffer, to):
        self.mail["new"].setdefault((self.rank, to), []).append(buffer.copy())
        return self

    def Irecv(self, buffer, sender):
        if self.mail["old"]:
            buffer[...] = self.mail["old"][sender, self.rank].pop(0)
        return self

    def Waitall(self, _requests):
        pass


@given(SHAPES, st.integers(1, 12), st.tuples(st.integers(0, 9), st.integers(1, 9)), st.booleans())
def test_halos_of_any_depth_equal_a_padded_whole_grid(shape, ranks, depths, periodic):
    grid, origin = Decomposition.choose(shape, ranks), (10, 11)
    whole = np.arange(1, 1 + 2 * np.prod(shape)).reshape(2, *shape)
    expected = np.pad(
        whole, [(0, 0), *zip(depths, depths, strict=True)], "wrap" if periodic else "constant"
    )
    mail = {"new": {}}
    for delivering in (False, True):
        mail = {"old": mail["new"], "new": {}}
        for rank in range(grid.parts[0] * grid.parts[1]):
            comm, (rows, columns) = Communicator(), grid.block(rank)
            comm.rank, comm.mpi_comm = rank, Post(rank, mail)
            padded = np.zeros((2, len(rows) + 20, len(columns) + 22), int)
            padded[:, 10:-10, 11:-11] = whole[:, rows][:, :, columns]
            HaloExchange(comm, grid, depths, origin, periodic, 2, int).fill(padded)
            if delivering:
                height, width = len(rows) + 2 * depths[0], len(columns) + 2 * depths[1]
                ours = padded[:, 10 - depths[0] :, 11 - depths[1] :][:, :height, :width]
                theirs = expected[:, rows.start :, columns.start :][:, :height, :width]
                np.testing.assert_array_equal(ours, theirs)
    assert not any(mail["old"].values())
