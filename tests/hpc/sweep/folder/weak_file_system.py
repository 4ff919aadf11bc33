"""The herdsim command on a mock of a cluster's file system, on which each process is a node.

There are no locks. A node appends at what it takes for the end of a file, over what others wrote.
It cannot see a journal that another node changed within the last DELAY seconds.

    python -m tests.hpc.sweep.folder.weak_file_system DELAY ARGUMENTS...
"""

import errno
import fcntl
import os
import sys
import time
from pathlib import Path

from jobs.cli import main

delay, here = float(sys.argv.pop(1)), Path.cwd()
real_open, real_replace = Path.open, os.replace
written, ends = set(), {}


def no_lock(*_):
    raise OSError(errno.ENOLCK, "No locks available")


class Appender:
    def __init__(self, path, mode, options):
        self._path = path
        path.touch()
        self._file = real_open(path, mode.replace("a", "r+"), **options)
        self._file.seek(ends.setdefault(path, path.stat().st_size))

    def __enter__(self):
        return self._file

    def __exit__(self, *_):
        ends[self._path] = self._file.tell()
        self._file.close()


def weak_open(path, mode="r", **options):
    if path.is_relative_to(here):
        if mode[0] != "r":
            written.add(path)
        if mode[0] == "a":
            return Appender(path, mode, options)
        of_another_node = path.suffix == ".jsonl" and path not in written
        if of_another_node and time.time() - path.stat().st_mtime < delay:
            raise FileNotFoundError(errno.ENOENT, "No such file or directory")
    return real_open(path, mode, **options)


def replace(source, target):
    written.add(Path(target))
    real_replace(source, target)


fcntl.flock, Path.open, os.replace = no_lock, weak_open, replace
main()
