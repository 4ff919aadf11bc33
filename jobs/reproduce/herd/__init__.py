"""The herd paper: Figs. 1 to 10 and Tables 1 to 6."""

from jobs.reproduce.paper import Experiment, Paper

PAPER = Paper(
    "herd",
    "Herds: reaction and diffusion",
    "E. Venturino and S. Petrovskii, Ecological Complexity 14 (2013) 37–47",
    (
        Experiment("fig-1"),
        *map(Experiment, ("fig-10", "fig-9", "fig-7", "fig-6", "fig-5", "fig-4")),
        Experiment("fast-predators"),
        Experiment("table-1", summary_only=True),
        Experiment(
            "table-3",
            summary_only=True,
            quick={"sweep.domain.size": [[3000], [1000]]},
            reduced="Tables 3 to 5 lack the lengths 6000 and 10000.",
        ),
        Experiment("table-6"),
    ),
)
