"""Trees that say, cell by cell, whether a time step can be trusted.

`linearisation`, `fourier_modes` and `spectra` bound the eigenvalues that decide stability. `events`
and `noisy_events` estimate the errors of jumps and pulses, and `lost_traces` marks the cells in
which the floor at zero has ended a population. Kernels evaluate these trees and keep their maxima
or sums, by which steps are chosen and checked.
"""
