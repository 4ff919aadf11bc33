import sys

from hpc.driver.progress import show_progress


def test_a_log_gets_ever_rarer_lines_with_the_time_left(monkeypatch, capsys):
    now = 0
    monkeypatch.setattr("hpc.driver.progress.time.monotonic", lambda: now)
    progress = show_progress(True, "t =", 100, 300)
    for now in range(100):
        progress.update(100 + now)
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "t = 105 of 300 (35%), 0:03:15 left"
    assert [line.split()[2] for line in lines] == ["105", "115", "135", "175"]


def test_a_terminal_gets_a_bar(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    progress = show_progress(True, "t =", 0, 200)
    progress.update(50.0)
    progress.close()
    assert "\rt = 50 of 200 |" in capsys.readouterr().err
