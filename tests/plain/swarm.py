import numpy as np


def repulsion(prey, targets=slice(None)):
    apart = prey[targets, None] - prey
    squared = (apart**2).sum(axis=2, keepdims=True)
    return (apart / np.where(squared, squared, 1)).sum(axis=1)


def forces(prey, predators, a=1.0, b=0.2, c=0.4, p=3.0, q=2.0, inertial=False):
    apart = prey[:, None] - predators
    distance = np.linalg.norm(apart, axis=2, keepdims=True)
    on_prey = repulsion(prey) / len(prey) - a * (prey[:, None] - prey).mean(axis=1)
    on_prey += b * (apart / distance**q).sum(axis=1)
    pull = 1 / (distance**p + 1) / distance if inertial else distance**-p
    return np.vstack([on_prey, c * (apart * pull).mean(axis=0)])
