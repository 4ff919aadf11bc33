"""The terms of typed equations in plain NumPy. Fields are [y, x], and a line has one row."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Plain:
    inside: np.ndarray
    spacing: float
    periodic: bool
    ndim: int

    @property
    def axes(self):
        return (1, 0)[: self.ndim]

    def _open(self, axis):
        """Whether the face toward the next cell is."""
        is_open = self.inside & np.roll(self.inside, -1, axis)
        np.moveaxis(is_open, axis, 0)[-1] &= self.periodic
        return is_open

    def rise(self, f, axis):
        return np.where(self._open(axis), np.roll(f, -1, axis) - f, 0)

    def slope(self, f, axis):
        return self.rise(f, axis) / self.spacing

    def on_face(self, f, axis):
        return (f + np.roll(f, -1, axis)) / 2

    def gain(self, flux, axis):
        flux = np.where(self._open(axis), flux, 0)
        return (np.roll(flux, 1, axis) - flux) / self.spacing

    def laplace(self, f):
        return sum(self.gain(-self.slope(f, axis), axis) for axis in self.axes)

    def _on_faces(self, u, axis):
        """From either side, by Koren's limiter as a function of the ratio of slopes."""

        def half_slope(near, far):
            ratio = np.divide(near, far, out=np.zeros_like(near), where=far != 0)
            return far * np.clip(np.minimum(2 * ratio, (1 + 2 * ratio) / 3), 0, 2) / 2

        rise = self.rise(u, axis)
        left = u + half_slope(rise, np.roll(rise, 1, axis))
        right = np.roll(u, -1, axis) - half_slope(rise, np.roll(rise, -1, axis))
        return left, right

    def carried(self, u, flux_of, axis):
        """By Godunov's flux of three."""
        left, right = self._on_faces(u, axis)
        fluxes = [flux_of(each) for each in (left, (left + right) / 2, right)]
        return self.gain(np.where(left < right, np.min(fluxes, 0), np.max(fluxes, 0)), axis)

    def sloped(self, u, factor_of, axis, diffusivity):
        """factor_of(u) times the slope of u. The values on the faces are Koren's, moved toward the
        middle as far as diffusion allows. Each rise between them counts with the factor's mean."""

        def over(factor, start, end):
            mean = (factor(start) + 4 * factor((start + end) / 2) + factor(end)) / 6
            return mean * (end - start)

        left, right = self._on_faces(u, axis)
        speed = np.maximum(abs(factor_of(u)), abs(factor_of(np.roll(u, -1, axis))))
        central = np.minimum(1, 2 * diffusivity / self.spacing / speed)
        left, right = (each + (self.on_face(u, axis) - each) * central for each in (left, right))
        left, right = (np.where(self._open(axis), each, np.nan) for each in (left, right))
        front, rear = (np.where(np.isnan(f), u, f) for f in (left, np.roll(right, 1, axis)))
        backward, forward = (
            np.nan_to_num(over(lambda w, part=part: part(factor_of(w), 0), left, right))
            for part in (np.maximum, np.minimum)
        )
        return (over(factor_of, rear, front) + backward + np.roll(forward, 1, axis)) / self.spacing

    def mean(self, f):
        return f[self.inside].mean()

    def mean_within(self, f, radius, weight=lambda r: 1.0):
        """Each cell's share is found by quadrature."""
        reach, sums, shares = int(radius / self.spacing) + 1, 0.0, 0.0
        widths = [(reach * (self.ndim - 1),) * 2, (reach, reach)]
        mode = "wrap" if self.periodic else "constant"
        inside, values = (np.pad(each, widths, mode) for each in (self.inside, f * self.inside))
        for down, across in np.ndindex(2 * widths[0][0] + 1, 2 * reach + 1):
            share = self._weight(abs(down - widths[0][0]), abs(across - reach), radius, weight)
            window = np.s_[down : down + len(f), across : across + f.shape[1]]
            sums, shares = sums + share * values[window], shares + share * inside[window]
        return np.divide(sums, shares, out=np.zeros_like(f), where=self.inside)

    def _weight(self, down, across, radius, weight):
        cells, half = radius / self.spacing, (self.ndim - 1) / 2
        nearest = np.hypot(max(down - half, 0), max(across - 0.5, 0))
        if np.hypot(down + half, across + 0.5) <= cells:
            return weight(np.hypot(down, across) * self.spacing)
        if nearest >= cells:
            return 0.0
        share = cells - nearest
        if half:
            x = across - 0.5 + (np.arange(20000) + 0.5) / 20000
            height = np.sqrt(np.maximum(cells**2 - x**2, 0))
            share = (np.clip(height, down - 0.5, None).clip(None, down + 0.5) - (down - 0.5)).mean()
            share -= 0 if down else (0.5 - np.minimum(height, 0.5)).mean()
        return share * weight((nearest + cells) / 2 * self.spacing)


def evolve(start, rates, step, steps, method="euler"):
    """`rates(state, time, past)` may call `past(time)`, for the time of an earlier Euler step."""
    states = [np.array(start)]

    def rate(state, time):
        return np.array(rates(state, time, lambda then: states[max(0, round(then / step))]))

    for n in range(steps):
        state, time = states[-1], n * step
        first = rate(state, time)
        if method == "rk3":
            second = rate(state + step * first, time + step)
            third = rate(state + step * (first + second) / 4, time + step / 2)
            first = (first + second + 4 * third) / 6
        states.append(state + step * first)
    return states[-1]
