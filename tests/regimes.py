"""Runs whose regime is known from theory or the literature. They were listed before the classifier
was written.

Each has its regime, its survivors, the measures that theory gives, and its keys.
"""

from math import pi, sqrt

from tests.runs import equations

NOISE = " * (1 + 0.01 * normal())"


def line(length, spacing, end, boundary="no-flux", **time):
    domain = {"size": [length], "spacing": spacing, "boundary": boundary}
    return {"domain": domain, "time": {"end": end} | time, "output.frame_every": end}


def plane(side, spacing, end, boundary="no-flux", **time):
    keys = line(side, spacing, end, boundary, **time)
    keys["domain"]["size"] = [side, side]
    return keys


def brusselator(b, d):
    """Hopf at b = 5. Turing at (1 + 2 / sqrt(d))^2, with k^2 = 2 / sqrt(d)."""
    return equations(
        u=(f"2 - {b + 1} * u + u^2 * v + laplace(u)", "2" + NOISE),
        v=(f"{b} * u - u^2 * v + {d} * laplace(v)", b / 2),
    )


def rosenzweig_macarthur(m, start="0.4" + NOISE):
    """Hopf at m = 1.077. Predators die out above 1.538."""
    return equations(
        prey=("prey * (1 - prey) - prey * predator / (prey + 0.3) + laplace(prey)", 0.6),
        predator=(f"(2 * prey / (prey + 0.3) - {m}) * predator + laplace(predator)", start),
    )


def ginzburg_landau(b, c, real, imaginary):
    """A' = A + (1 + ib) A_xx - (1 + ic) |A|^2 A. Every plane wave is unstable if 1 + bc < 0."""
    square = "(u^2 + v^2)"
    u = f"u + laplace(u - {b} * v) - {square} * (u - {c} * v)"
    v = f"v + laplace(v + {b} * u) - {square} * (v + {c} * u)"
    return equations(
        u={"equation": u, "initial": real, "signed": True},
        v={"equation": v, "initial": imaginary, "signed": True},
    )


def hutchinson(tau):
    return equations(u=(f"laplace(u) + u * (1 - delay(u, {tau}))", "0.8" + NOISE))


def critical_patch(diffusivity):
    """On a square of side 3, it survives below 0.456."""
    edges = {f"edges.{side}.u.value": 0 for side in ("left", "right", "bottom", "top")}
    logistic = equations(u=(f"{diffusivity} * laplace(u) + u * (1 - u)", 0.5))
    return logistic | plane(3, 0.125, 150, tolerance=1e-5) | edges


def herd(mu, **keys):
    """Venturino and Petrovskii (2013), Table 1."""
    case = {"model": "herd", "parameters.mu": mu, "domain.spacing": 1}
    return case | {"output.frame_every": 1000} | keys


def keller_segel(c):
    return equations(
        u=(f"laplace(u) - div({c} * u / (1 + u^2) * grad(v)) + u * (1 - u)", "1" + NOISE),
        v=("laplace(v) + u - 0.1 * v", 10),
    ) | line(4 * pi / 0.56234, pi / 0.56234 / 16, 1500, tolerance=1e-5)


def allee(threshold, start):
    return equations(u=(f"laplace(u) + u * (u - {threshold}) * (1 - u)", start))


def barkley(start_u, start_v):
    return equations(
        u=("laplace(u) + 50 * u * (1 - u) * (u - (v + 0.02) / 0.75)", start_u),
        v=("u - v", start_v),
    )


UV, BOTH = ["u", "v"], ["prey", "predator"]
K = 2 * pi / 20  # of the plane wave

KNOWN = {
    "logistic growth": (
        "uniform",
        ["u"],
        {},
        equations(u=("laplace(u) + u * (1 - u)", "0.1" + NOISE)) | line(50, 1, 100),
    ),
    "below an Allee threshold": ("extinct", [], {}, allee(0.25, "0.2" + NOISE) | line(50, 1, 200)),
    "an Allee front under way": (
        "transient",
        ["u"],
        {},
        allee(0.25, "x < 20") | line(400, 0.5, 300),
    ),
    "a slow Allee front": (
        "transient",
        ["u"],
        {},
        allee(0.49, "x < 100") | line(400, 0.5, 1000, tolerance=1e-5),
    ),
    "a patch too small": ("extinct", [], {}, critical_patch(0.6)),
    "a patch large enough": ("pattern", ["u"], {}, critical_patch(0.2)),
    "Brusselator at rest": (
        "uniform",
        UV,
        {},
        brusselator(2.5, 8) | line(60, 0.5, 200, tolerance=1e-5),
    ),
    "Brusselator stripes": (
        "pattern",
        UV,
        {"wavelength": 2 * pi / sqrt(2 / sqrt(8))},
        brusselator(3.05, 8) | line(60, 0.25, 1500, tolerance=1e-5),
    ),
    "Brusselator spots in 2D": (
        "pattern",
        UV,
        {"wavelength": 2 * pi / sqrt(2 / sqrt(8))},
        brusselator(3.05, 8) | plane(40, 0.625, 1500, tolerance=1e-4),
    ),
    "Brusselator cycles": (
        "oscillating",
        UV,
        {"period": pi},
        brusselator(5.1, 1) | line(10, 0.5, 400, tolerance=1e-6),
    ),
    "a pattern still growing": (
        "transient",
        UV,
        {},
        brusselator(2.95, 8) | line(60, 0.25, 150, tolerance=1e-6),
    ),
    "cycles still fading": (
        "transient",
        UV,
        {},
        brusselator(4.97, 1) | {"species.v.initial": 2} | line(10, 0.5, 100, tolerance=1e-6),
    ),
    "predators starve": ("uniform", ["prey"], {}, rosenzweig_macarthur(1.8) | line(50, 1, 200)),
    "predators and prey at rest": (
        "uniform",
        BOTH,
        {},
        rosenzweig_macarthur(1.3) | line(50, 1, 400),
    ),
    "enrichment in a small habitat": (
        "oscillating",
        BOTH,
        {},
        rosenzweig_macarthur(0.8) | line(10, 1, 600),
    ),
    "chaos in the wake of an invasion": (
        "irregular",
        BOTH,
        {},
        rosenzweig_macarthur(0.6, "x < 10") | line(1000, 1, 6000, step=0.05),
    ),
    "a plane wave": (
        "waves",
        UV,
        {"wavelength": 20, "period": 2 * pi / (1 - K**2), "wave_speed": (1 - K**2) / K},
        ginzburg_landau(0, 1, f"cos({K} * x)", f"sin({K} * x)")
        | line(100, 0.25, 200, "periodic", tolerance=1e-6),
    ),
    "defect turbulence": (
        "irregular",
        UV,
        {},
        ginzburg_landau(2, -2, "0.1 * normal()", "0.1 * normal()")
        | line(200, 0.5, 400, "periodic", step=0.01, method="rk3"),
    ),
    "a spiral": (
        "waves",
        UV,
        {},
        barkley("y > 15", "0.375 * (x < 15)") | plane(30, 0.375, 100, step=0.01),
    ),
    "a pulse on a ring": (
        "waves",
        UV,
        {"wavelength": 50},
        barkley("10 < x < 13", "0.5 * (5 < x < 10)") | line(50, 0.2, 300, "periodic", step=0.005),
    ),
    "a short delay": ("uniform", ["u"], {}, hutchinson(1.2) | line(10, 1, 300)),
    "a long delay": (
        "oscillating",
        ["u"],
        {"period": 4 * 1.65},
        hutchinson(1.65) | line(10, 1, 800, tolerance=1e-6),
    ),
    "weak chemotaxis": ("uniform", UV, {}, keller_segel(3)),
    "strong chemotaxis": ("pattern", UV, {"wavelength": 2 * pi / 0.56234}, keller_segel(3.6)),
    "bands on a slope": (
        "waves",
        ["n", "w"],
        {"wavelength": 2 * pi / 0.46126, "wave_speed": 0.469268 / 0.46126},
        equations(
            n=("w * n^2 - 0.54 * n + laplace(n)", "3.9" + NOISE),
            w=("2.22 - w - w * n^2 + 50 * ddx(w) + laplace(w)", 0.14),
        )
        | line(6 * pi / 0.46126, pi / 0.46126 / 32, 1500, "periodic", tolerance=1e-5),
    ),
    "nonlocal clumps": (
        "pattern",
        ["u"],
        {"wavelength": 0.77035},
        equations(u=("0.0025 * laplace(u) + u * (1 - mean(u, 0.5))", "1" + NOISE))
        | line(4 * 0.77035, 0.77035 / 50, 1000, "periodic", tolerance=1e-5),
    ),
    "competitive exclusion": (
        "uniform",
        ["u"],
        {},
        equations(
            u=("laplace(u) + u * (1 - u - 0.5 * v)", "x < 10"),
            v=("laplace(v) + v * (1 - v - 1.5 * u)", 1),
        )
        | line(50, 1, 200),
    ),
    "herd with no predators left": ("uniform", ["prey"], {}, herd(1.5)),
    "herd in coexistence": ("uniform", BOTH, {}, herd(0.8)),
    "herd hunted out": ("extinct", [], {}, herd(0.2)),
    "herd in lasting patterns": ("irregular", BOTH, {}, herd(0.5, **{"time.end": 6000})),
    "herd in a small habitat": (
        "oscillating",
        BOTH,
        {},
        herd(0.56, **{"domain.size": [8], "initial.preset": "noisy-equilibrium"}),
    ),
}
