"""Resumes a run: checks that the case is the same, and takes the engine and the file back to the
newest checkpoint.

Whatever the run had written after that checkpoint is computed again, with the same bits. Every
refusal comes before the first write, so a refused resume leaves the file as it was.
"""

import logging
from dataclasses import replace
from math import inf
from pathlib import Path
from typing import Any

from hpc.case.schema import Case, Choices, flatten
from hpc.driver.engine import Engine
from hpc.driver.pausing import PauseRequest
from hpc.errors import InputError, option, worded
from hpc.inputs.messages import show
from hpc.storage import migrations
from hpc.storage.checkpoints import State, load_checkpoint
from hpc.storage.format import FORMAT_VERSION, Record
from hpc.storage.reader import StoredRun
from hpc.storage.writing.layout import Layout, library_versions
from hpc.storage.writing.output import RunOutput
from hpc.storage.writing.replacing import Original
from hpc.storage.writing.run_file import RunFile

log = logging.getLogger("herdsim")


def case_to_resume(case: Case, stored: StoredRun) -> Case:
    """The case with the stored run's choices, for the keys that it leaves open or repeats."""
    case = migrations.case_to_continue(case, stored.case)
    if stored.case["model"] != case.model:
        return case
    choices, typed, begun = (
        Choices(**stored.choices),
        flatten(case.resolved()),
        flatten(stored.case),
    )
    kept = {key: begun[key] for key in choices.keys if typed.get(key, begun[key]) == begun[key]}
    return case.choosing(kept, choices.abandoned) if kept else case


def require_same_run(
    case: Case, digests: dict[str, str], end: float, stored: StoredRun, resaved: bool = False
) -> None:
    """Raise InputError unless the stored run is of this case, apart from its `ADJUSTABLE` keys.

    Input files are compared by their `digests`, so they may have moved. If the user says that they
    were `resaved`, they are not compared, nor are the keys that pick a part of one. `end` must not
    be before the time that the run has reached.
    """
    remedy = f"Undo the change, or start anew with another output or {option('overwrite', True)}."
    # Through the schema, so that keys added since the run was stored take their defaults.
    now = flatten(case.resolved())
    if stored.case["model"] == case.model:
        begun = case.form_for(stored.case).model_validate(stored.case)
        before = flatten(migrations.case_to_continue(begun, stored.case).resolved())
    else:
        before = {"model": stored.case["model"]}
    for key in now | before:
        if key in case.input_files() and key in stored.input_digests:
            was = stored.input_digests[key]
            if not resaved and digests.get(key, was) != was:
                raise InputError(
                    f"cannot resume: {key} = {now[key]} has changed since the start. {remedy} If "
                    "it was only saved anew, with the same values, resume once with "
                    f"{worded('herdsim run --resaved', 'hpc.run(..., resaved=True)')}."
                )
        elif resaved and key.endswith((".band", ".dataset")):
            continue
        elif before.get(key) != now.get(key) and not key.startswith(case.ADJUSTABLE):
            was, given = (show(side[key]) if key in side else "not set" for side in (before, now))
            raise InputError(f"cannot resume: {key} is {given}, but the run has {was}. {remedy}")
    if end < stored.record.time:
        raise InputError(
            f"cannot resume: time.end = {case.time.end:g} is before t = {stored.record.time:g}, "
            "which the run has reached. Give a later end."
        )
    if stored.release != (release := library_versions()["herdsim"]):
        log.warning(
            "the run began under herdsim %s and continues under %s, which may round differently",
            stored.release,
            release,
        )


def require_resumable(case: Case, path: Path) -> None:
    """The same check with no engine, for `herdsim submit`. It leaves out the end, which an engine
    may round to its steps."""
    stored = StoredRun.read(path)
    require_same_run(case_to_resume(case, stored), case.input_digests(), inf, stored)


def restore(engine: Engine, output: RunOutput, last: Record) -> Record:
    """Put the engine at the newest undamaged checkpoint, or at its start if there is none.

    `last` is the file's record. Returns the record as it was at that checkpoint.
    """
    comm, slots = output.comm, list(last.checkpoints)
    counts: dict[str, Any] = {}
    while slots:
        state = State(engine.contents.state, engine.state())
        if loaded := load_checkpoint(comm, output.path, slots[0], state):
            notes, counts = loaded
            engine.restore(notes)
            break
        slots.pop(0)
        if comm.is_root:
            instead = "the one before" if slots else "the start"
            log.warning("a checkpoint in %s is damaged; going back to %s", output.path, instead)
    else:
        engine.start()
    for key in counts.keys() & {"frame_time", "sample_time"}:
        counts[key] = migrations.exact_time(counts[key], engine.clock)
    record = Record(time=engine.time, **counts, checkpoints=slots, ranks=comm.size)
    return replace(record, timing=last.timing, findings=engine.findings())


def has_room_for_notes(stored: StoredRun, layout: Layout) -> bool:
    return stored.places["checkpoint/notes"].entry_bytes >= layout.contents.notes_bytes


def continue_file(
    output: RunOutput, stored: StoredRun, layout: Layout, record: Record, pause: PauseRequest
) -> RunFile:
    """Open a stored run for writing, at `record`.

    A file cannot be resized in place. So if it has another layout than the rest of the run needs,
    as when the run is extended, what it holds is copied into a new one.
    """
    room = stored.places["time"].shape[0], stored.places["series/time"].shape[0]
    ignored = {"output.checkpoint_minutes": None}  # That is not worth copying a run file for.
    in_place = (
        stored.record.status != "complete"
        and stored.format_version == FORMAT_VERSION
        and room == (layout.frames, layout.samples)
        and stored.places.keys() >= set(layout.contents.fields)
        and has_room_for_notes(stored, layout)
        and stored.input_digests == layout.input_digests
        and flatten(stored.case) | ignored == flatten(layout.case) | ignored
    )
    output.require_room(layout, in_place)
    if not in_place:
        return output.create(layout, record, Original(stored.places, pause.made_by_now))
    file = output.reopen(layout, record, stored)
    file.forget_after(stored.record)
    return file
