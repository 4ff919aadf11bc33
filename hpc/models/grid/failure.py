"""Why a run cannot go on, and the advice that several checks share."""

from dataclasses import dataclass

LEAVE_IT_OPEN = "Remove time.step and time.method, and herdsim chooses the steps."


@dataclass(frozen=True)
class Failure:
    """The two flags decide which advice follows the text, in a run with a fixed step."""

    text: str  # when, where and why
    blames_step: bool = True  # The text names the step as the cause.
    hopeless: bool = False  # No other step could help.

    def with_advice_on_step(self) -> str:
        if self.hopeless:
            return self.text
        if self.blames_step:
            return f"{self.text} {LEAVE_IT_OPEN}"
        return f"{self.text} The step may have led to this. {LEAVE_IT_OPEN}"


def explain_loss_at_zero(name: str) -> str:
    """For a density whose own equation takes it below zero."""
    return (
        f"The equation itself takes {name} below zero, since it loses some where it has none. If "
        f"it may be negative, set species.{name}.signed = true; if not, multiply that loss by "
        f"({name} > 0), or a flux or noise by {name}."
    )
