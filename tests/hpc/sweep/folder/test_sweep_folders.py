"""A sweep's journals, plan and summary, where jobs share a folder or releases differ."""

import json
import os
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from hpc import HerdsimError, InputError
from hpc.case.schema import Case
from hpc.storage.format import Record
from hpc.sweep.folder import summary as summary_module
from hpc.sweep.folder.journal import Journal
from hpc.sweep.queue import worker
from postprocess import open_sweep
from tests.hpc.sweep.test_sweeps import HERD, SWEPT, command, only_journal, summary, sweep
from tests.launching import TIMEOUT, herdsim_here, launch, started

BRIEF = {"domain.size": 20, "time.end": 1, "sweep.seed": "{from=1,to=60,step=1}"}


@pytest.fixture
def cases_run(monkeypatch):
    cases, real = [], worker.drive
    monkeypatch.setattr(
        worker, "drive", lambda *given, **named: cases.append(given[1]) or real(*given, **named)
    )
    return cases


@pytest.fixture(autouse=True)
def _no_caches_to_wait_for(monkeypatch):
    monkeypatch.setattr(summary_module, "_CACHE_SECONDS", 0)


def on_weak_file_system(delay, *flags):
    mock = [sys.executable, "-m", "tests.hpc.sweep.folder.weak_file_system", delay]
    return [*mock, *command(BRIEF, "--summary-only", *flags)]


@pytest.mark.slow
@pytest.mark.mpi
def test_a_job_needs_no_locks_no_atomic_appends_and_no_other_node_s_writes():
    result = launch(on_weak_file_system(1000), ranks=3)
    assert result.stdout == "out/summary.csv: 60 complete\n"
    assert [row["status"] for row in summary()] == ["complete"] * 60
    assert len(only_journal().read_text().splitlines()) == open_sweep("out").info["done"] == 60


@pytest.mark.slow
def test_parts_that_end_together_leave_a_whole_summary():
    sweep(HERD | {"sweep.seed": [1]}, "compiled")
    with ExitStack() as stack:
        jobs = [
            stack.enter_context(started(on_weak_file_system(2, "--resume", "--part", f"{k}/3")))
            for k in range(3)
        ]
        for job in jobs:
            job.communicate(timeout=TIMEOUT)
    assert [job.returncode for job in jobs] == [0] * 3
    assert [row["status"] for row in summary()] == ["complete"] * 60
    assert open_sweep("out").info["done"] == 60


@pytest.mark.slow
def test_a_part_that_knew_less_and_wrote_last_writes_again(monkeypatch):
    real = summary_module.replace_text

    def overtaken(path, lines):
        text = "".join(lines)
        if text.count("pending") == 3:
            monkeypatch.setattr(summary_module, "replace_text", real)
            assert not sweep(HERD | SWEPT, part=(1, 2), resume=True)["pending"]
        real(path, text)

    monkeypatch.setattr(summary_module, "replace_text", overtaken)
    assert sweep(HERD | SWEPT, part=(0, 2)) == {"complete": 4, "diverged": 2}
    assert "pending" not in Path("out/summary.csv").read_text()
    only_journal()


def test_a_part_s_journal_is_final_while_it_waits_for_other_nodes(monkeypatch):
    meanwhile = []
    monkeypatch.setattr(summary_module.time, "sleep", lambda _: meanwhile.append(only_journal()))
    sweep(HERD | SWEPT, part=(0, 2))
    assert meanwhile == [only_journal()]


def test_a_part_says_that_others_are_pending_and_journals_do_not_pile_up():
    for end in (1, 2, 3):
        said = herdsim_here(*command(BRIEF | {"time.end": end}, "--resume", "--part", "1/30"))
    assert "58 run(s) of other parts are pending" in said.stdout
    assert len(only_journal().read_text().splitlines()) == 6


@pytest.mark.parametrize("merged", [False, True])
def test_the_latest_result_depends_on_neither_clocks_nor_names(merged):
    sweep(HERD | {"sweep.seed": [1, 2]})
    keys = [point["key"] for point in json.loads(Path("out/sweep.json").read_text())["points"]]
    failed, complete = ({"status": status, "outcome": "new"} for status in ("failed", "complete"))
    at_the_same_time = [Journal(Path("out"), name) for name in "abc"]
    for journal, result in zip(at_the_same_time, (failed, complete, failed), strict=True):
        journal.add([(keys[0], result)])
    Journal(Path("out"), "z").add([(keys[1], complete)])
    Journal(Path("out"), "d").add([(keys[1], failed)])
    os.utime(*Path("out/journals").glob("d.*"), (0, 0))
    if merged:
        Journal(Path("out"), "e").merge(every_job=True)
        only_journal()
    assert [Journal(Path("out"), "f").result(key) for key in keys] == [complete, failed]
    rows = open_sweep("out").rows
    assert [{name: row[name] for name in failed} for row in rows] == [complete, failed]


def test_a_reader_misses_nothing_while_a_job_merges_the_journals(monkeypatch):
    for part in range(2):
        sweep(HERD | SWEPT, part=(part, 3), resume=True)
    real = Path.open

    def merge_first(path, *given, **named):
        if path.parent.name == "journals":
            monkeypatch.setattr(Path, "open", real)
            Journal(Path("out"), "other").merge(every_job=True)
        return real(path, *given, **named)

    monkeypatch.setattr(Path, "open", merge_first)
    assert open_sweep("out").info["done"] == 4
    only_journal()


def test_a_journal_that_cannot_be_written_stops_the_sweep(monkeypatch, cases_run):
    real = Path.open

    def full(path, mode="r", **named):
        return real(Path("/dev/full") if mode == "a" else path, mode, **named)

    with monkeypatch.context() as patch, pytest.raises(HerdsimError, match="No space left"):
        patch.setattr(Path, "open", full)
        sweep(HERD | SWEPT, summary_only=True)
    assert len(cases_run) == 1
    assert sweep(HERD | SWEPT, resume=True).total() == len(cases_run) == 6


def test_a_resume_may_neither_begin_nor_cease_to_type_the_grid(cases_run):
    keys, typed = {"model": "herd", "time.end": 0, "sweep.seed": [1]}, {"domain.spacing": 1}
    sweep(keys, "chosen")
    sweep(keys | typed, "typed")
    for folder, changes, problem in (
        ("chosen", typed, r"spacing is 1\S*, but the sweep has not set"),
        ("chosen", {"domain.order": 2}, "order is 2, but the sweep has not set"),
        ("typed", {}, "spacing is not set, but the sweep has 1"),
    ):
        with pytest.raises(InputError, match=problem):
            sweep(keys | changes, folder, resume=True)
    assert len(cases_run) == 2
    assert sweep(keys | {"sweep.domain.spacing": [1, 2]}, "chosen", resume=True) == {"complete": 2}


@pytest.mark.parametrize("summary_only", [False, True])
def test_a_case_key_from_a_later_release_orphans_no_result(monkeypatch, cases_run, summary_only):
    real = Case.resolved

    def without_boundary(case):
        tables = real(case)
        del tables["domain"]["boundary"]
        return tables

    keys = HERD | {"sweep.seed": [1, 2]}
    with monkeypatch.context() as patch:
        patch.setattr(Case, "resolved", without_boundary)
        sweep(keys, summary_only=summary_only)
    before = summary(drop=())
    with pytest.raises(InputError, match=r"domain\.boundary is .periodic"):
        sweep(keys | {"domain.boundary": "periodic"}, resume=True)
    for _ in range(2):
        sweep(keys, resume=True)
    assert (len(cases_run), summary(drop=())) == (2, before)
    sweep(keys | {"sweep.domain.boundary": ["no-flux", "periodic"]}, resume=True)
    assert [case.domain.boundary for case in cases_run[2:]] == ["periodic"] * 2


def test_results_are_not_made_again_in_silence(caplog):
    keys = {"model": "herd", "domain.size": 9, "time.end": 1, "sweep.seed": [1, 2]}
    for prey, end in ((1, 1), (1, 2), (0.5, 2)):
        assert not caplog.text
        np.savez("start.npz", prey=np.full(9, prey), predator=np.ones(9))
        sweep(keys | {"initial.file": "start.npz", "time.end": end}, resume=True)
    assert "2 finished point(s) no longer have the same case" in caplog.text


def test_findings_become_columns_and_the_command_points_to_trouble(monkeypatch):
    def drive(_engine, case, *_, **__):
        findings = {"outcome": "BCC", "floor_added": {"prey": case.seed / 4, "predator": 0}}
        findings |= {"warnings": ["One.", "Two."]} if case.seed < 3 else {}
        return Record("diverged" if case.seed == 4 else "complete", findings=findings)

    monkeypatch.setattr(worker, "drive", drive)
    said = herdsim_here(*command({"sweep.seed": [1, 2, 3, 4]}, "--summary-only"))
    assert "1 of 4 runs diverged" in said.stderr and "2 of 4 runs had warnings" in said.stderr
    assert [(row["floor_added_prey"], row["warnings"]) for row in summary()[1:3]] == [
        ("0.5", "One. Two."),
        ("0.75", ""),
    ]
    monkeypatch.setenv("HOME", str(Path.cwd()))
    assert open_sweep("~/out").info["runs_with_warnings"] == 2


def test_in_a_journal_of_format_1_the_last_line_of_a_point_counts():
    lines = [json.dumps({"key": "a", "status": status}) for status in ("complete", "failed")]
    Path("results.jsonl").write_text("\n".join([*lines, '{"key": "a", "sta']))
    assert Journal(Path(), "job").result("a") == {"status": "failed"}


@pytest.mark.parametrize(
    ("change", "on_opening", "on_resuming"),
    [({"format_version": 99}, "Upgrade", "Upgrade"), ({"format": 0}, "not a sweep", "damaged")],
)
def test_a_plan_that_cannot_be_read_is_refused(change, on_opening, on_resuming):
    sweep(HERD | SWEPT, summary_only=True)
    plan = Path("out/sweep.json")
    plan.write_text(json.dumps(json.loads(plan.read_text()) | change))
    with pytest.raises(HerdsimError, match=on_opening):
        open_sweep("out")
    with pytest.raises(HerdsimError, match=on_resuming):
        sweep(HERD | SWEPT, resume=True)
