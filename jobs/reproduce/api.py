"""`jobs.reproduce_papers`: does the missing runs, works out each paper's findings, and writes the
report. It imports those stages only when it is called."""

import os
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import hpc
from jobs.reproduce import PAPERS, SECTIONS


def reproduce_papers(
    names: str | Sequence[str] = (),
    output: str | os.PathLike[str] = "papers",
    comm: Any = None,
    *,
    quick: bool = False,
    walltime: float | None = None,
) -> list[dict[str, Any]]:
    """Write report.html and claims.csv into the folder `output`, keeping the runs that it has.

    Returns each paper's `name`, its `claims`, how many are `agreeing`, and what was `reduced`.
    `comm` and `walltime` are as in `hpc.run`.
    """
    from jobs.reproduce.folder import take_folder
    from jobs.reproduce.paper import Paper
    from jobs.reproduce.simulating import simulate

    chosen = [names] if isinstance(names, str) else names or PAPERS
    for name in set(chosen) - set(SECTIONS):
        hint = hpc.suggest(name, [*SECTIONS], "papers")
        raise hpc.InputError(f"no paper is called {name}. {hint}")
    papers = [Paper.named(name) for name in SECTIONS if name in chosen]
    folder = (typed := Path(os.path.expanduser(output))).absolute()
    lock = hpc.OutputLock(folder / ".reproduce", typed)
    again = f"Continue with the same {hpc.worded('command', 'call')}."
    with hpc.PauseRequest(walltime), hpc.ranks_of(comm) as ranks, closing(lock):
        ranks.on_root(lambda: take_folder(folder, quick, lock))
        try:
            for paper in papers:
                simulate(ranks, paper, folder / paper.name, quick)
        except hpc.Paused:
            raise hpc.Paused(f"paused in {paper.name}. {again}") from None
        with hpc.Interruptible(ranks, f"paused after the runs. {again}"), ranks.sharing_errors():
            for paper in papers[ranks.rank :: ranks.size]:
                from jobs.reproduce.findings import write_findings

                write_findings(paper, folder / paper.name, quick)
        return ranks.on_root(lambda: _report(folder, quick))


def _report(folder: Path, quick: bool) -> list[dict[str, Any]]:
    from jobs.reproduce.report import write_report

    kept = ("name", "claims", "agreeing", "reduced")
    return [{key: paper[key] for key in kept} for paper in write_report(folder, quick)]
