"""The states of a lattice's sites: their names, their colours, and which a site is in."""

from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import NDArray

from postprocess.errors import Unanswerable
from postprocess.reading.run_file import RunReader

# The grouping game's states xy, numbered 2 x + y. These colours also differ in lightness.
STATE_COLOURS = {
    "00 both alone": "#F0E442",
    "01 prey grouped": "#56B4E9",
    "10 predators grouped": "#D55E00",
    "11 both grouped": "#000000",
}
# Okabe and Ito's colours, and then eight of Paul Tol's.
_PALETTE = (
    *("#0072B2", "#D55E00", "#F0E442", "#009E73", "#CC79A7", "#56B4E9", "#000000", "#E69F00"),
    *("#332288", "#882255", "#999933", "#44AA99", "#AA4499", "#117733", "#CC6677", "#DDCC77"),
)
_VACANT = ("empty", "vacant", "0", "∅")


def state_colours(case: Mapping[str, Any]) -> dict[str, str]:
    """The colour of each state by its label, in the order of the states' numbers. An empty site is
    grey."""
    if case["model"] == "lattice-game":
        return STATE_COLOURS
    if "states" not in case:
        raise Unanswerable(f"the model {case['model']} has no lattice of states.")
    vacant = next((name for name in case["states"] if name.lower() in _VACANT), None)
    colours = iter(_PALETTE)
    return {name: "#D0D0D0" if name == vacant else next(colours) for name in case["states"]}


def site_states(run: RunReader, read: Callable[[str], NDArray]) -> NDArray:
    """The number of each site's state. `read` gives the wanted part of a field's frame."""
    return read("state") if run.states else 2 * read("predator") + read("prey")
