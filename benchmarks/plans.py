"""Many plans of distinct shapes in one process, each dropped after use. Linux only."""

import gc
import pathlib

import numpy as np

import jaxfly

PLANS = 500


def wave(x, y, k):
    return k * x * y


def run(plans=PLANS):
    """After every tenth of them: the plans so far, resident bytes, and memory mappings."""
    rows, own = [], pathlib.Path("/proc/self")
    for done in range(1, plans + 1):
        x = np.linspace(0, 1, 100 + done)
        op = jaxfly.butterfly(wave, x, x, 3.0, degree=3, depth=0)
        assert op.info.blocks and np.isfinite(op @ x).all()
        del op
        if done % (plans // 10) == 0:
            gc.collect()
            resident = 4096 * int((own / "statm").read_text().split()[1])
            rows.append([done, resident, (own / "maps").read_text().count("\n")])
            print(*rows[-1], flush=True)
    return rows
