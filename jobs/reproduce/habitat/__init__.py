"""The habitat paper: Figs. 1 to 14."""

from jobs.reproduce.paper import Experiment, Paper

PAPER = Paper(
    "habitat",
    "The protected habitat",
    "Q. J. A. Khan and A. F. Ghaleb, Journal of Theoretical Biology 223 (2003) 171–178",
    (Experiment("collocation"), Experiment("full")),
)
