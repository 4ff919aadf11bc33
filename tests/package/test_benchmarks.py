"""`make bench` installs only the extra `bench`, so no benchmark may need more."""

import configparser
import re
import sys
from importlib.metadata import packages_distributions

from tests.launching import ROOT, launch

_IMPORT_ALL = """
import importlib, pkgutil, sys, unittest.mock
sys.modules.update(dict.fromkeys(sys.argv[1:]), pde=unittest.mock.MagicMock())
import tests.benchmarks
for each in pkgutil.walk_packages(tests.benchmarks.__path__, "tests.benchmarks."):
    importlib.import_module(each.name)
"""


def test_no_benchmark_imports_what_only_the_tests_install():
    (setup := configparser.ConfigParser()).read(ROOT / "setup.cfg")
    test, bench = (
        set(re.findall(r"^[\w-]+", setup["options.extras_require"][extra].lower(), re.MULTILINE))
        for extra in ("test", "bench")
    )
    missing = [
        module
        for module, packages in packages_distributions().items()
        if {package.lower() for package in packages} <= test - bench
    ]
    assert "hypothesis" in missing
    launch([sys.executable, "-c", _IMPORT_ALL, *missing])
