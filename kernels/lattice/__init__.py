"""Monte Carlo kernels for reactions and games between the sites of a ring or a square lattice.

An *attempt* picks a random site and one of its neighbours, and may change them. A *step* has about
one attempt for each site. `schedule` says where and when attempts are made, `rules` what each does,
and `play` puts the two together on a `window`, the part of the lattice that one core holds.
"""
