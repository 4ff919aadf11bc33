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


def separations(targets, sources, box=None):
    """[target, source, axis], by nearest images, and their lengths."""
    apart = targets[:, None] - sources
    if box is not None:
        apart -= box * np.round(apart / box)
    return apart, np.linalg.norm(apart, axis=2, keepdims=True)


def _weighted(law, distance, reach=np.inf):
    acts = (distance > 0) & (distance <= reach)
    return np.where(acts, law(np.where(acts, distance, 1.0)), 0), np.where(acts, distance, 1.0)


def pair_sums(prey, velocities, repel, align=None, reach=np.inf, box=None):
    apart, distance = separations(prey, prey, box)
    push, safe = _weighted(repel, distance, reach)
    total = (push * apart / safe).sum(axis=1)
    if align:
        total += (_weighted(align, distance, reach)[0] * (velocities - velocities[:, None])).sum(1)
    return total


def predator_forces(prey, predators, push, pull, box=None):
    """On the prey, and on the predators."""
    apart, distance = separations(prey, predators, box)
    (pushes, safe), (pulls, _) = (_weighted(law, distance) for law in (push, pull))
    return (pushes * apart / safe).sum(axis=1), (pulls * apart / safe).mean(axis=0)


def vicsek_headings(prey, headings, predators, push, pull, reach=1.0, box=None):
    """Of both, before any noise."""
    on_prey, on_predators = predator_forces(prey, predators, push, pull, box)
    summed = (separations(prey, prey, box)[1][..., 0] <= reach) @ headings + on_prey
    return [each / np.linalg.norm(each, axis=1, keepdims=True) for each in (summed, on_predators)]
