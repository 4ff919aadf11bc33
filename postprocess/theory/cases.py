"""Reads what `analyze` is asked about: the case's keys, and the ranges over which to vary them."""

from collections.abc import Mapping, Sequence
from typing import Any

import hpc

Vary = Mapping[str, Sequence[float] | None]


def keys_and_swept(case: Any) -> tuple[dict[str, Any], dict[str, Sequence[Any]]]:
    """The case's tables with all defaults filled in, and the values of each key that it sweeps."""
    draft = hpc.read_draft(case)
    swept = hpc.swept_values(draft) if draft.has_sweep else {}
    try:
        return draft.validated(to_run=False).resolved(), swept
    except hpc.InputError:  # It may need a key that only its sweep gives.
        firsts = {key: values[0] for key, values in swept.items()}
        first = draft.changed(firsts, paths_as_in_file=True)
        return first.validated(to_run=False).resolved(), swept


def ranges_to_vary(case: Mapping[str, Any], vary: Vary, swept: Mapping[str, Any]) -> dict[str, Any]:
    """The (low, high) of each key to vary. A range that `vary` leaves as None is that of the sweep,
    and an empty `vary` stands for the sweep's first two keys that enter the equations."""
    if not swept and not vary:
        return {}
    from postprocess.theory.thresholds.ranges import swept_ranges

    is_open = not vary or any(ends is None for ends in vary.values())
    known = {r.key: (r.low, r.high) for r in (swept_ranges(case, swept) if is_open else ())}
    ranges = {}
    for typed, ends in vary.items():
        ranges[typed] = known.get(hpc.match_key(typed, known)) if ends is None else ends
        if ranges[typed] is None:
            example = hpc.worded(f"{typed}=0.2:5", f"{{{typed!r}: (0.2, 5)}}")
            raise hpc.InputError(f"{hpc.option('vary')} {typed} needs a range, as in {example}.")
    return ranges or dict(list(known.items())[:2])
