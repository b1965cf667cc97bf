"""Peak memory of a long stream. As a script: python test_streaming.py ROWS."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.speed

ROWS, CHUNK, EFFECT = 10**8, 10**5, 0.5


def stream_simulated_rows(rows):
    import numpy as np
    import pandas as pd

    import adaptrand as ar

    rng = np.random.default_rng(0)
    stream = ar.StreamingAIPW("y ~ x1 + x2", arm="arm", propensity={1: "p"}, arms=[0, 1])
    for _ in range(rows // CHUNK):
        x1, x2, noise = rng.normal(size=(3, CHUNK))
        p = rng.uniform(0.2, 0.8, CHUNK)
        arm = (rng.random(CHUNK) < p).astype(int)
        y = x1 - x2 + EFFECT * arm + noise
        stream.update(pd.DataFrame({"y": y, "x1": x1, "x2": x2, "arm": arm, "p": p}))
    res = stream.fit()
    # ru_maxrss would include the peak of the process that started this one.
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return res.nobs, res.params.iloc[0], res.bse.iloc[0], peak


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_peak_memory_of_a_long_stream(report):
    output = subprocess.check_output([sys.executable, __file__, str(ROWS)])
    nobs, estimate, error, peak = json.loads(output)
    report("memory", ["1e8 streamed rows", f"{peak:.0f} MB"])
    assert nobs == ROWS
    assert abs(estimate - EFFECT) < 4 * error
    assert peak < 300


if __name__ == "__main__":
    print(json.dumps(stream_simulated_rows(int(float(sys.argv[1])))))
