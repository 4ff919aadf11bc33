"""Users' formulas, as expression trees (`tree`).

`language` parses text into trees, and only trees go any further. `algebra` and `derivative` build
new trees from old, and `analysis` finds their ranges, jumps and zeros.
"""
