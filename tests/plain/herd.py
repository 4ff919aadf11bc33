import numpy as np


def laplacian(u, spacing, periodic):
    padded = np.pad(u, 1, mode="wrap" if periodic else "edge")
    inside = (slice(1, -1),) * u.ndim
    around = sum(
        np.roll(padded, shift, axis)[inside] for axis in range(u.ndim) for shift in (1, -1)
    )
    return (around - 2 * u.ndim * u) / spacing**2


def evolve(state, steps, *, step, spacing=1.0, periodic=False, method="euler", **p):
    """`p` holds the dimensional parameters."""

    def euler(state):
        prey, predator = state
        eaten = p["a"] * prey ** p["alpha"] * predator
        rates = (
            p["r"] * prey * (1 - prey / p["K"])
            - eaten
            + p["D_prey"] * laplacian(prey, spacing, periodic),
            p["e"] * eaten
            - p["m"] * predator
            + p["D_predator"] * laplacian(predator, spacing, periodic),
        )
        new = state + step * np.array(rates)
        return np.where(new < 1e-100, 0.0, new)

    for _ in range(steps):
        if method == "euler":
            state = euler(state)
        else:
            second = 3 / 4 * state + euler(euler(state)) / 4
            state = state / 3 + 2 / 3 * euler(second)
    return state
