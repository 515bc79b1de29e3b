from numba import types

from pymc_nlfilter.compiler import background
from pymc_nlfilter.native.jit import is_compiled, kernel

SIGNATURE = types.int64(types.int64)


@kernel
def unused(x):
    return x


@kernel
def first(x):
    return x + 1


@kernel
def second(x):
    return x + 2


def test_another_process_compiles_all_but_the_first(monkeypatch, tmp_path):
    monkeypatch.setenv("PYMC_NLFILTER_CACHE", str(tmp_path))
    monkeypatch.setattr(background, "_spare_cores", lambda: 8)
    earlier, now, later = ([(each, SIGNATURE)] for each in (unused, first, second))
    for needs in (earlier, now, later):
        background.expect(needs)
    assert [process.wait() for process in background.share(now)] == [0]
    assert [is_compiled(*pair) for pair in earlier + now + later] == [False, False, True]
    assert second(1) == 3
    assert second.stats.cache_hits
    background.expect(now + later)
    assert not background.share(now + later)
