"""Fails if any files import each other in a circle, be it inside functions or only for types."""

import sys
from graphlib import CycleError, TopologicalSorter

import grimp

graph = grimp.build_graph("hpc", "jobs", "kernels", "postprocess", cache_dir=None)
imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
try:
    TopologicalSorter(imports).prepare()
except CycleError as error:
    sys.exit(f"These import each other in a circle: {' -> '.join(reversed(error.args[1]))}")
