import csv
import json
import signal
from pathlib import Path

import numpy as np
import psutil
import pytest
from matplotlib.figure import Figure

import hpc
from hpc import InputError, Paused
from hpc.driver.pausing import PauseRequest
from hpc.models.loading import read_draft
from hpc.sweep.points.combinations import sweep_points
from hpc.sweep.queue import worker
from postprocess import open_sweep
from postprocess.figures.sweep import draw_curves, draw_phases, plot_sweep
from tests.lattices import epidemic
from tests.launching import HERDSIM, TIMEOUT, as_flags, herdsim, herdsim_here, started
from tests.runs import assert_same_run, info, one_quick, run, wait_until_time

HERD = {"model": "herd", "domain.size": 60, "time.end": 30, "initial.noise": 0.1}
HERD["time.step"] = 0.01
SWEPT = {"sweep.parameters.mu": [0.5, 500, 2.5], "sweep.seed": [1, 2]}
OTHERS = [
    {"model": "lattice-game", "time.end": 30, "sweep.domain.size": [[9, 7], 70]},
    {"model": "swarm", "time.end": 2, "initial.prey": 20, "sweep.parameters.kill_radius": [0, 0.3]},
    {
        "model": "habitat",
        "output.probes": [[0, 0]],
        "domain.spacing": 0.2,
        "sweep.parameters.alpha": [0, 0.1],
    },
]


def sweep(keys, folder="out", **options):
    return hpc.run_sweep(read_draft({}, keys), folder, **options).statuses


def summary(folder="out", drop=("seconds",)):
    with Path(folder, "summary.csv").open() as file:
        return [
            {key: value for key, value in row.items() if key not in drop}
            for row in csv.DictReader(file)
        ]


def only_journal(folder="out"):
    (journal,) = Path(folder, "journals").iterdir()
    return journal


def assert_each_run_is_as_alone(keys, folder="out"):
    fixed = {key: value for key, value in keys.items() if not key.startswith("sweep.")}
    opened = open_sweep(folder)
    for row in opened.rows:
        if row["status"] == "complete":
            run(fixed | {key: row[key] for key in opened.keys}, "alone.h5", overwrite=True)
            assert_same_run(Path(folder, row["file"]), "alone.h5")


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("[0.2, '1/4', 0.2]", [0.2, 0.25]),
        ("{from = 0.1, to = 0.4, count = 4}", [0.1, 0.2, 0.3, 0.4]),
        ("{from = 0.7, to = 0.35, step = -0.1}", [0.7, 0.6, 0.5, 0.4]),
        ("{from = 0.01, to = 1, count = 3, scale = 'log'}", [0.01, 0.1, 1]),
    ],
)
def test_lists_and_ranges(typed, expected):
    Path("case.toml").write_text(f'model = "herd"\n[sweep]\n"parameters.mu" = {typed}')
    for draft in (
        read_draft("case.toml"),
        read_draft(
            "herd-table", ["parameters.D=1", "parameters.theta=1", f"sweep.parameters.mu={typed}"]
        ),
    ):
        assert [point.values for point in sweep_points(draft)] == [
            {"parameters.mu": mu} for mu in expected
        ]


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({}, r"no \[sweep\] table"),
        ({"sweep.parameters.mu": 0.5}, "must be a list"),
        ({"sweep.parameters.mu": []}, "must be a list"),
        ({"sweep.parameters.mu": {"from": 0, "to": 1}}, "either count or step"),
        ({"sweep.parameters.mu": {"from": 0, "to": 1, "step": -1}}, "must lead from"),
        ({"sweep.parameters.muu": [1]}, "Did you mean parameters.mu"),
        (
            {"sweep.parameters.D": [1, 100], "time.step": 0.01},
            "at parameters.D = 100: .*diffusion limit",
        ),
        ({"sweep.domain.size": [9, 1e14]}, "Check the units of the size"),
        ({"sweep.domain.size": [9, 1e14], "domain.spacing": 1}, "of memory"),
        ({"sweep.time.end": [1, 1e12]}, "of disk.*summary_only=True"),
        ({"sweep.initial.file": ["good.npz", "bad.npz"]}, "bad.npz.*nan at index"),
        ({"sweep.seed": range(2000), "sweep.parameters.mu": range(2000)}, "the limit is"),
    ],
)
def test_every_point_is_checked_before_the_first_starts(keys, problem):
    np.savez("good.npz", prey=np.ones(1000), predator=np.ones(1000))
    np.savez("bad.npz", prey=np.ones(1000), predator=np.full(1000, np.nan))
    with pytest.raises(InputError, match=problem):
        sweep({"model": "herd"} | keys)
    assert not Path("out").exists()


@pytest.mark.parametrize("keys", [HERD | SWEPT, *OTHERS])
def test_runs_equal_those_alone_and_a_summary_needs_no_files(keys):
    sweep(keys)
    assert_each_run_is_as_alone(keys)
    sweep(keys, "brief", summary_only=True)
    assert summary("brief", ("seconds", "file")) == summary("out", ("seconds", "file"))
    assert sorted(path.name for path in Path("brief").iterdir()) == [
        "journals",
        "summary.csv",
        "sweep.json",
    ]


@pytest.mark.parametrize(
    "keys",
    [
        {"model": "swarm", "initial": {"prey": np.eye(3, 2) + 1, "predator": np.zeros((1, 2))}},
        {"model": "lattice-game", "initial": {"prey": np.eye(9), "predator": np.tri(9)}},
        epidemic(2, [9, 9], initial={"state": np.eye(9)}),
        {"model": "herd", "initial": {"prey": np.ones((9, 9)), "predator": np.eye(9)}},
    ],
)
def test_every_engine_sweeps_from_a_given_start(keys):
    size = {} if keys["model"] == "swarm" else {"domain.size": [9, 9]}
    case = hpc.load_case(keys, size | {"time.end": 2, "sweep.seed": [1, 2]})
    assert hpc.run_sweep(case, "out").statuses == {"complete": 2}


def test_a_run_that_diverges_is_recorded_and_the_rest_go_on():
    assert sweep(HERD | SWEPT) == {"complete": 4, "diverged": 2}
    rows = summary()
    assert list(rows[0])[:4] == ["parameters.mu", "seed", "status", "outcome"]
    assert "time.step" in rows[2]["message"] and rows[-1]["outcome"] == "BCC"


@pytest.mark.parametrize("summary_only", [False, True])
def test_a_resume_does_only_what_is_missing(monkeypatch, summary_only):
    sweep(HERD | SWEPT, summary_only=summary_only)
    with only_journal().open("a") as journal:
        journal.write('\n{"key": "torn by a ki')
    done, real = [], worker.drive
    monkeypatch.setattr(
        worker, "drive", lambda *given, **named: done.append(given[1]) or real(*given, **named)
    )
    wider = HERD | SWEPT | {"sweep.parameters.mu": [0.1, 0.5, 500, 2.5]}
    sweep(wider, resume=True)
    assert [(case.parameters.mu, case.seed) for case in done] == [(0.1, 1), (0.1, 2)]
    sweep(wider | {"time.end": 45}, resume=True)
    sweep(wider | {"time.end": 45}, "fresh", summary_only=summary_only)
    assert summary() == summary("fresh")
    with pytest.raises(InputError, match="resume=True"):
        sweep(wider)
    with pytest.raises(InputError, match=r"parameters\.theta is 2"):
        sweep(wider | {"parameters.theta": 2}, resume=True)


def test_a_resume_that_sweeps_other_points_keeps_what_is_there(caplog):
    sweep(HERD | {"sweep.seed": [1, 2]})
    sweep(HERD | {"sweep.seed": [1], "sweep.time.end": [30, 31]}, resume=True)
    assert len(list(Path("out/runs").iterdir())) == 3
    assert "1 earlier point(s) leave" in caplog.text


def test_checking_the_points_does_not_delay_a_pause():
    with PauseRequest(walltime=0), pytest.raises(Paused, match="before the first run"):
        sweep(HERD | {"sweep.seed": range(10**6)})


def test_parts_add_up_to_the_whole(monkeypatch):
    monkeypatch.setattr("hpc.sweep.folder.summary._CACHE_SECONDS", 0)
    for index in (2, 0):
        counts = sweep(HERD | SWEPT, part=(index, 3), resume=True)
    assert (counts["pending"], open_sweep("out").info["done"]) == (2, 4)
    sweep(HERD | SWEPT, part=(1, 3), resume=True)
    sweep(HERD | SWEPT, "whole")
    assert summary() == summary("whole")


@pytest.mark.slow
@pytest.mark.parametrize("summary_only", [False, True])
@pytest.mark.parametrize(
    "keys",
    [
        HERD | {"sweep.seed": [1], "time.end": 200},
        OTHERS[0]
        | {
            "output": {"frame_every": 9000, "series_every": 100},
            "domain.size": 70,
            "time.end": 50000,
            "sweep.seed": [1],
        },
    ],
)
def test_pausing_again_and_again_makes_progress(monkeypatch, keys, summary_only):
    asked = iter(range(10**6))
    with monkeypatch.context() as patch:
        patch.setattr(PauseRequest, "made", lambda *_: next(asked) % 9 == 8)
        for pauses in range(80):  # noqa: B007
            try:
                sweep(keys, resume=True, summary_only=summary_only)
                break
            except Paused:
                pass
    assert 0 < pauses < 79
    sweep(keys, "unbroken", summary_only=summary_only)
    assert summary() == summary("unbroken")


def command(keys, *flags):
    return ["sweep", "herd-patterns", "-o", "out", *as_flags(keys), *flags]


@pytest.mark.mpi
@pytest.mark.parametrize(("ranks", "per_run"), one_quick((3, 1), (4, 2)))
def test_groups_of_ranks_share_a_sweep(ranks, per_run):
    keys = HERD | SWEPT | {"output.frame_every": 10, "domain.spacing": 1}
    result = herdsim(*command(keys, "--ranks-per-run", per_run), ranks=ranks)
    assert result.stdout == "out/summary.csv: 4 complete, 2 diverged\n"
    assert len(only_journal().read_text().splitlines()) == 6
    assert info(Path("out", summary()[0]["file"]))["ranks"] == per_run
    assert_each_run_is_as_alone(keys)
    assert json.loads(herdsim("info", "out", "--json").stdout)["done"] == 6


@pytest.mark.slow
@pytest.mark.mpi
def test_a_signal_to_an_idle_rank_pauses_every_group():
    keys = {
        "sweep.seed": [1, 2],
        "time.end": 1e7,
        "output.frame_every": 1e7,
        "output.series_every": 1e7,
    }
    files = [
        f"out/runs/{point.name}.h5" for point in sweep_points(read_draft("herd-patterns", keys))
    ]
    with started([*HERDSIM, *command(keys)], ranks=3) as process:
        for file in files:
            wait_until_time(process, file, 1)
        ranks = [
            p for p in psutil.Process(process.pid).children(recursive=True) if not p.children()
        ]
        (idle,) = [
            rank for rank in ranks if not any(f.path.endswith(".h5") for f in rank.open_files())
        ]
        idle.send_signal(signal.SIGUSR1)
        _, stderr = process.communicate(timeout=TIMEOUT)
    assert (process.returncode, stderr.count("paused with 0 of 2")) == (75, 1)
    assert [info(file)["status"] for file in files] == ["paused"] * 2


def test_curves_show_means_and_errors_and_phases_show_the_theory():
    keys = {"model": "lattice-game", "domain.size": 20, "time.end": 40, "sweep.seed": [1, 2, 3]}
    sweep(
        keys | {"sweep.parameters.alpha": [0.2, 0.9], "sweep.parameters.beta": [0.1, 0.9]},
        summary_only=True,
    )
    opened = open_sweep("out")
    curve = draw_curves(
        Figure().subplots(), opened.rows, "parameters.alpha", "prey_mean", "parameters.beta"
    ).containers[0]
    values = [
        row["prey_mean"]
        for row in opened.rows
        if (row["parameters.alpha"], row["parameters.beta"]) == (0.9, 0.1)
    ]
    low, high = curve[2][0].get_segments()[1][:, 1]
    assert ((low + high) / 2, (high - low) / 2) == pytest.approx(
        (np.mean(values), np.std(values, ddof=1) / 3**0.5)
    )
    axes = draw_phases(
        Figure().subplots(), opened, opened.rows, "parameters.alpha", "parameters.beta"
    )
    lines = [each.get_paths()[0].vertices for each in axes.collections if hasattr(each, "levels")]
    assert [
        line[:, axis].mean() for line, axis in zip(lines, (1, 1, 0), strict=True)
    ] == pytest.approx([1 / 3, 2 / 3, 1 / 2], abs=1e-3)
    for kind in ("curves", "phases"):
        plot_sweep(opened, Path(f"{kind}.png"), kind)
        assert Path(f"{kind}.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_phase_diagram_takes_keys_of_any_depth():
    swept = {"edges.left.prey.value": [0, 1], "parameters.mu": [0.2, 2]}
    herdsim_here(
        "sweep",
        "herd-prey-only",
        "-o",
        "a",
        "--set",
        "time.end=1",
        *as_flags({f"sweep.{k}": v for k, v in swept.items()}),
    )
    assert (
        herdsim_here("plot", "a", "--x", "Parameters.MU", "--dpi", 40).stdout == "a/summary.png\n"
    )


def test_a_column_of_words_is_never_replaced_by_another_measure():
    herdsim_here("sweep", "lattice-transition", "-o", "a", "--set", "time.end=1", "--set", "seed=1")
    assert "two swept keys" in herdsim_here("plot", "a", "--measure", "fate", expect=2).stderr


def test_numbers_and_formulas_share_an_axis():
    swept = {"sweep.parameters.mu": [0.5, "0.5 + x / 99"], "sweep.parameters.theta": [1, 2]}
    sweep(HERD | swept | {"time.end": 1}, summary_only=True)
    opened = open_sweep("out")
    for axes in (
        draw_curves(Figure().subplots(), opened.rows, "parameters.mu", "final_prey"),
        draw_phases(Figure().subplots(), opened, opened.rows, "parameters.mu", "parameters.theta"),
    ):
        assert [label.get_text() for label in axes.get_xticklabels()] == ["0.5", "0.5 + x / 99"]


@pytest.mark.parametrize(("seeds", "left_out"), [([1, 2], False), ([2, 3], True)])
def test_points_stay_when_a_key_is_added_to_a_longer_sweep(caplog, seeds, left_out):
    keys = HERD | {"sweep.parameters.mu": [0.3, 0.5]}
    sweep(keys | {"time.end": 1})
    sweep(keys | {"time.end": 2, "sweep.seed": seeds}, resume=True)
    assert ("2 earlier point(s) leave" in caplog.text, "same case" in caplog.text) == (
        left_out,
        False,
    )
    assert "summary.csv" in herdsim_here("export", "out", expect=2).stderr
