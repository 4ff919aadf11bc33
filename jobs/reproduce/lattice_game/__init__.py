"""The lattice-game paper: Figs. 1 to 8."""

from jobs.reproduce.paper import Experiment, Paper

_SMALLER = {"sweep.domain.size": [100, 50], "sweep.seed": [1, 2, 3], "time.end": 3000}

PAPER = Paper(
    "lattice-game",
    "The lattice game of grouping strategies",
    "A. Cazaubiel, A. F. Lütz and J. J. Arenzon, Journal of Theoretical Biology (2017)",
    (
        Experiment("fig-2"),
        Experiment(
            "relaxation",
            quick={"sweep.seed": [1, 2, 3, 4]},
            reduced="The relaxation times of Fig. 2 have 4 seeds, not 20.",
        ),
        Experiment("plateau", summary_only=True),
        Experiment("fig-3"),
        Experiment(
            "fig-4",
            summary_only=True,
            quick=_SMALLER,
            reduced="Fig. 4 lacks L = 200, and has 3 seeds of 3000 steps, not 10 of 8192.",
        ),
        Experiment(
            "fig-5",
            summary_only=True,
            quick=_SMALLER,
            reduced="Fig. 5 lacks L = 200, and has 3 seeds of 3000 steps, not 10 of 8192.",
        ),
        Experiment(
            "onset",
            summary_only=True,
            quick={"domain.size": 100, "time.end": 5000},
            reduced="The onset of coexistence has L = 100 and 5000 steps, not 200 and 20000.",
        ),
        Experiment(
            "minimum",
            summary_only=True,
            quick={"domain.size": 200, "time.end": 3000, "sweep.seed": [1, 2, 3]},
            reduced="The minimum of y has L = 200, 3 seeds and 3000 steps, not 400, 5 and 6000.",
        ),
        Experiment(
            "fig-6",
            summary_only=True,
            quick={"time.end": 3000, "sweep.seed": [1], "sweep.parameters.alpha.step": 0.05},
            reduced="Fig. 6 has half the columns, and 1 seed of 3000 steps, not 3 of 8192.",
        ),
        Experiment("fig-7"),
        Experiment("fig-8"),
    ),
)
