"""The swarm paper: Figs. 2, 3 and 5 to 8, the two thresholds, and the table of c_catch."""

from jobs.reproduce.paper import Experiment, Paper

_FEWER_PREY = {"sweep.initial.prey": [1600, 400]}

PAPER = Paper(
    "swarm",
    "The predator and the swarm",
    "Y. Chen and T. Kolokolnikov, Journal of the Royal Society Interface 11 (2014) 20131208",
    (
        Experiment("fig-2"),
        Experiment("fig-2-strong"),
        Experiment("escape", quick=_FEWER_PREY, reduced="c₀ has up to 1600 prey, not 25600."),
        Experiment("hopf", quick=_FEWER_PREY, reduced="c_hopf has up to 1600 prey, not 25600."),
        *map(Experiment, ("fig-3a", "fig-3b", "fig-3c", "fig-6")),
        Experiment(
            "catch",
            summary_only=True,
            quick={
                "sweep.parameters.c": {"from": 0.7, "to": 1.8, "step": 0.05},
                "sweep.seed": [1, 2, 3],
            },
            reduced="c_catch has 3 seeds and steps of 0.05, not 10 and 0.025.",
        ),
        *map(Experiment, ("fig-7", "fig-8", "fig-8-as-printed")),
    ),
)
