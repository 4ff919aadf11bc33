"""The habitat's solver on awkward shapes, against exact solutions and finite elements."""

import numpy as np
import pytest
import shapely
import skfem
from scipy.integrate import solve_bvp
from skfem.helpers import dot, grad

from kernels.habitat.elements import solve
from kernels.habitat.shapes import Ellipse, Habitat, Polygon
from tests.habitats import KINDS, coast, maze, regular, spikes

slow = pytest.mark.slow


def polygon(vertices):
    outline = Polygon(np.column_stack([vertices.real, vertices.imag]))
    assert not outline.flaw()
    return outline


def within(outline, count=400):
    low, high = outline.box
    shares = np.random.default_rng(0).uniform(size=(count, 2))
    points = low + shares @ [(high - low).real, 1j * (high - low).imag]
    return points[outline.contains(points)]


def error_of(habitat, function, derivative, q0):
    """With the real part of an analytic function as the manufactured solution."""

    def exact(points, normals):
        return 1.5 + function(points).real, (derivative(points) * normals).real

    points = within(habitat.outline)
    return abs(solve(habitat, q0, 0.1, 1e-9, exact)(points) - exact(points, 1)[0]).max()


def smooth_error(habitat):
    centre, size = sum(habitat.outline.box) / 2, habitat.outline.size
    return error_of(
        habitat,
        lambda z: np.exp((z - centre) / size) / 9 + size / 50 / (z - centre - 1.1j * size),
        lambda z: (
            np.exp((z - centre) / size) / 9 / size - size / 50 / (z - centre - 1.1j * size) ** 2
        ),
        0.7 / size,
    )


@pytest.mark.parametrize("size", [(4, 1.5), (10, 1), pytest.param((1, 300), marks=slow)])
def test_a_manufactured_solution_on_an_ellipse(size):
    assert smooth_error(Habitat(Ellipse(*size), [[20, 70], [170, 300]])) < 1e-8


def random_habitat(kind, count, seed):
    """Of any size, place and direction, and with two protected stretches."""
    random = np.random.default_rng(seed)
    vertices = kind(count, random)[:: random.choice([1, -1])] * np.exp(1j * random.uniform(0, 7))
    vertices = (vertices + random.choice([0, 300 + 500j])) * 10 ** random.uniform(-2, 4)
    ends = np.sort(random.choice(2 * len(vertices), 4, replace=False)) / 2
    return Habitat(polygon(vertices), ends.reshape(2, 2)), random


@pytest.mark.parametrize("kind", KINDS)
def test_a_manufactured_solution_on_a_random_polygon(kind):
    assert smooth_error(random_habitat(kind, 9, 0)[0]) < 1e-8


@pytest.mark.parametrize("width", [0.1, pytest.param(1e-5, marks=slow)])
def test_no_prey_leak_across_a_narrow_inlet(width):
    """The square root differs on its two sides, which the stretches divide into unlike panels."""
    vertices = np.array([0, -1 - 1j * width, -1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j, -1 + 1j * width])
    habitat = Habitat(polygon(vertices), [[0.7, 0.9], [3, 4]])
    assert error_of(habitat, lambda z: 0.3j * z**0.5, lambda z: 0.15j * z**-0.5, 0.7) < 1e-8


@slow
@pytest.mark.parametrize(
    ("kind", "count", "seed"),
    [(regular, 98, 0), (coast, 120, 0), *((kind, 12, 2 + k) for k, kind in enumerate(KINDS))],
)
def test_prey_are_conserved_and_keep_the_maximum_principle(kind, count, seed):
    habitat, random = random_habitat(kind, count, seed)
    q0, alpha = 10 ** random.uniform(-2, 4) / habitat.outline.size, random.uniform(-0.3, 0.24)
    solution = solve(habitat, q0, alpha, 1e-8)
    nodes, weights = np.polynomial.legendre.leggauss(solution.slopes.shape[1])
    flows = solution.slopes * abs(solution.panels.at(nodes)[1]) * weights
    assert flows[solution.panels.protected].sum() == pytest.approx(solution.totals()[1], 1e-6)
    density = solution(within(habitat.outline))
    assert 1 - 1e-8 < density.min() < density.max() < 2 + 1e-8


@slow
def test_a_tiny_protected_stretch_feeds_the_habitat_by_the_logarithm_of_its_length():
    """Far from it, it is a point source behind a resistance of log(1 / length) / π."""
    square = polygon(np.array([0, 1, 1 + 1j, 1j]))
    losses = [
        solve(Habitat(square, [[0.5 - length / 2, 0.5 + length / 2]]), 1, 0, 1e-8).totals()[1]
        for length in (1e-6, 1e-7)
    ]
    assert 1 / losses[1] - 1 / losses[0] == pytest.approx(np.log(10) / np.pi, rel=1e-4)


@pytest.mark.parametrize("alpha", [-50, 0.2])
def test_a_thin_strip_is_a_line(alpha):
    """There u'' = 2 loss(u) / width, which SciPy solves."""
    width, q0 = 1e-6, 1e-6
    strip = polygon(np.array([0, 1, 1 + 1j * width, 1j * width]))
    x = np.linspace(0.1, 0.9, 5)
    line = solve_bvp(
        lambda _, y: [y[1], 2 * q0 * (1 - alpha * y[0] ** 2) * (y[0] - 1) / width],
        lambda left, right: [left[0] - 2, right[1]],
        np.linspace(0, 1, 50),
        np.ones((2, 50)),
        tol=1e-6,
    )
    found = solve(Habitat(strip, [[3, 4]]), q0, alpha, 1e-8)(x + 0.5j * width)
    assert found == pytest.approx(line.sol(x)[0], abs=width)


@slow
def test_the_panels_grow_no_faster_than_the_corners():
    def panels(count):
        habitat = Habitat(polygon(regular(count)), [[0, count / 2]])
        return len(solve(habitat, 0.1, 0.05, 1e-8).panels)

    assert panels(80) < 4 * panels(20)


def finite_elements(mesh, is_protected, probes, q0, alpha):
    """The density at the probes, the total prey and the total loss, with quadratic elements."""
    element = skfem.ElementTriP2()
    protected = mesh.facets_satisfying(is_protected, boundaries_only=True)
    basis = skfem.Basis(mesh, element)
    hunted = skfem.FacetBasis(mesh, element, facets=np.setdiff1d(mesh.boundary_facets(), protected))
    stiffness = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v))).assemble(basis)
    u = basis.zeros() + 2
    for _ in range(6):
        lost = skfem.LinearForm(lambda v, w: q0 * (1 - alpha * w.u**2) * (w.u - 1) * v).assemble(
            hunted, u=u
        )
        slope = skfem.BilinearForm(
            lambda d, v, w: q0 * (1 - 3 * alpha * w.u**2 + 2 * alpha * w.u) * d * v
        )
        system = stiffness + slope.assemble(hunted, u=u), stiffness @ u + lost
        u = u - skfem.solve(*skfem.condense(*system, D=basis.get_dofs(protected)))
    total = skfem.Functional(lambda w: w.u).assemble(basis, u=u)
    return np.array([*basis.probes(np.transpose(probes)) @ u, total, lost.sum()])


@pytest.mark.slow
def test_an_l_shape_against_finite_elements(simulate):
    probes, vertices = (
        [[-0.5, 0.5], [0.5, -0.5], [-0.5, -0.5]],
        [[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1]],
    )
    domain = {
        "shape": "polygon",
        "vertices": vertices,
        "protected": [[0.25, 0.5], [4, 5]],
        "spacing": 0.1,
    }
    facts = simulate(
        {"model": "habitat"}
        | {"domain": domain, "parameters": {"q0": 0.8, "alpha": 0.1}, "output.probes": probes}
    ).info

    def is_protected(x):
        return (x[1] == 1) | ((x[1] == -1) & (x[0] > -0.5) & (x[0] < 0))

    mesh = skfem.MeshTri.init_lshaped().refined(4)
    for _ in range(14):  # graded into the junctions and the inner corner
        middles = mesh.p[:, mesh.t].mean(axis=1).T @ (1, 1j)
        gaps = abs(middles[:, None] - [-0.5 - 1j, -1j, 1j, -1 + 1j, 0]).min(axis=1)
        mesh = mesh.refined(
            np.flatnonzero(gaps < 3 * abs(mesh.p[:, mesh.t[0]].T @ (1, 1j) - middles))
        )
    expected = finite_elements(mesh, is_protected, probes, 0.8, 0.1)
    assert [*facts["probes"], facts["total_prey"], facts["total_loss"]] == pytest.approx(
        expected, abs=2e-5
    )


@slow
@pytest.mark.parametrize("kind", [coast, spikes, maze])
def test_a_random_polygon_against_finite_elements(kind):
    outline = polygon(vertices := kind(12, np.random.default_rng(3)))
    shape = shapely.Polygon(corners := np.column_stack([vertices.real, vertices.imag]))
    triangles = shapely.get_coordinates(shapely.constrained_delaunay_triangles(shape))
    numbers = abs((triangles @ [1, 1j])[:, None] - vertices).argmin(axis=1).reshape(-1, 4)
    mesh = skfem.MeshTri(corners.T.copy(), numbers[:, :3].T.copy()).refined(4)
    for _ in range(16):  # graded into the corners
        places = mesh.p.T @ [1, 1j]
        gaps = abs(places[:, None] - vertices).min(axis=1)[mesh.t].min(axis=0)
        widths = abs(places[mesh.t] - places[mesh.t[[1, 2, 0]]]).max(axis=0)
        mesh = mesh.refined(np.flatnonzero(gaps < widths))
    probes = within(outline, 20)
    expected = finite_elements(
        mesh,
        lambda x: outline.position(x[0] + 1j * x[1]) < 3,
        np.column_stack([probes.real, probes.imag]),
        0.8,
        0.1,
    )
    solution = solve(Habitat(outline, [[0, 3]]), 0.8, 0.1, 1e-8)
    assert [*solution(probes), *solution.totals()] == pytest.approx(expected, abs=1e-4)
