"""The processor that code is compiled for: this one, unless numba's settings name another."""

from typing import Any

import numba
from llvmlite import binding
from numba.core.codegen import get_host_cpu_features

_settings: Any = numba.config

CPU: str = binding.get_host_cpu_name() if _settings.CPU_NAME is None else _settings.CPU_NAME
FEATURES: str = (
    get_host_cpu_features() if _settings.CPU_FEATURES is None else _settings.CPU_FEATURES
)
# How many float64 values a vector holds. Each place in a vector is called a lane.
WIDTH = 8 if "+avx512f" in get_host_cpu_features() else 4
