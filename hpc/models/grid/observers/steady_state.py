"""The test for a steady state, which the outcomes and the regime share.

That a field is flat and hardly changes is not enough. A start beside an unstable equilibrium looks
the same at first, and so does a pattern that is growing out of noise. A steady state *attracts*, so
whatever variation is left must also be dying away.
"""

from typing import Any

import numpy as np


def is_dying_away(
    variation: Any, earlier: Any, *, shrinking: float, limit: Any, noise: Any = 0.0
) -> Any:
    """Whether a field has come to rest. It takes numbers, or arrays by species.

    `variation` is its range over all cells and all times in the latest window of observations, and
    `earlier` the same for the window before. That must have shrunk by the factor `shrinking`, and
    be at most `limit`. A variation within the method's own `noise` cannot shrink, and passes.
    """
    return variation <= np.maximum(np.minimum(shrinking * earlier, limit), noise)
