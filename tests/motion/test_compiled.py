"""A replay after a restart loads from the cache what the first process may have compiled."""

import numba
import numpy as np

from rtdecode.compiled import helper


def test_a_helper_is_inlined_however_often_it_is_called():
    """Called, it runs other machine code before the cache is written than after."""

    @helper
    def spread(values):
        total = 0.0
        for first in values:
            for second in values:
                total += np.exp(first) * np.log(second) + np.sin(first) * np.cos(second)
        return total

    @numba.njit
    def caller(values):
        return spread(values) + spread(values[1:]) * spread(values[2:])

    caller(np.ones(3))
    (code,) = caller.inspect_llvm().values()
    assert [line for line in code.splitlines() if " call " in line and "6spread" in line] == []
