"""The game of grouping strategies of Cazaubiel, Lütz and Arenzon (2017), on a square lattice."""
