"""Bifurcation analysis of uniform equilibria, as one key of a case varies, or two.

A *branch* is an equilibrium followed along a key's range, and a *threshold* is a bifurcation on it.

    ranges.py         which keys vary, and the equations with those left open
    continuation.py   follows a curve of solutions
    branches.py       finds and follows all branches along a line in parameter space
    spectrum.py       the growth rates at one point of a branch
    search.py         where those cross zero, and the kind of each threshold
    normal_forms.py   pitchfork or transcritical; supercritical or subcritical
    curves.py         follows thresholds through the plane of two keys
    report.py         runs all that, and entries.py puts the results into words and numbers
"""
