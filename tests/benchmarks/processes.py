"""Jobs that need a process of their own."""

import os
import subprocess
import sys

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def last_number(*command, **environment):
    environment = {**os.environ, **_ONE_THREAD, **environment}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
    return float(done.stdout.split()[-1])


def peak_megabytes(script):
    """The peak resident memory of a new interpreter that runs ``script``. Linux only."""
    script += "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    return last_number(sys.executable, "-c", script) * 1024 / 1e6
