"""Jobs that start together fill one cache of compiled code."""

import runpy
from pathlib import Path

from numba.core.caching import IndexDataCacheFile

from kernels.compile import decorators as compiling


def test_jobs_that_compile_at_once_do_not_get_each_others_code(monkeypatch, tmp_path):
    """Both find no index. The second writes its index last, and the first its code."""
    monkeypatch.setattr(compiling, "cache_directory", lambda: tmp_path)
    Path("model.py").write_text("def doubled(x):\n    return 2 * x\n")
    function = runpy.run_path(str(tmp_path / "model.py"), run_name=__name__)["doubled"]
    first, second, later = (compiling.kernel(function) for _ in range(3))
    save_code = IndexDataCacheFile._save_data

    def overtaken(*arguments):
        monkeypatch.setattr(IndexDataCacheFile, "_save_data", save_code)
        (index,) = tmp_path.rglob("*.nbi")
        index.unlink()
        second(0.25)
        save_code(*arguments)

    monkeypatch.setattr(IndexDataCacheFile, "_save_data", overtaken)
    first(1)
    assert later(0.25) == 0.5
    assert len(later.stats.cache_hits) == 1
