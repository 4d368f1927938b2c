"""Cost per effective draw, beside pm.sample_smc, ELFI and pyABC.

    pip install elfi pyabc
    python benchmarks/peers.py [--scale 1] [--jobs 2]

Each library gets a fresh single-threaded process and reruns with new seeds until its time is spent. Effective
draws are the posterior variance over the mean squared error of the posterior mean, against a long reference
run. Times are processor time.
"""

import argparse
import concurrent.futures
import multiprocessing
import os
import signal
import tempfile
import time
from dataclasses import replace

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
from contenders import CONTENDERS  # noqa: E402
from problems import PROBLEMS, bare_seconds  # noqa: E402
from references import reference  # noqa: E402

# Draws per run, and seconds for reruns. The slower libraries take fewer draws so as to fit several reruns.
PLAN = {
    "g-and-k": {
        "pymc_intlik": (2000, 330),
        "pm.sample_smc": (2000, 220),
        "ELFI": (300, 220),
        "pyABC": (200, 300),
    },
    "two modes": {
        "pymc_intlik": (2000, 40),
        "pm.sample_smc": (2000, 60),
        "ELFI": (100, 80),
        "pyABC": (100, 100),
    },
    "matched pairs": {
        "pymc_intlik": (2000, 50),
        "pm.sample_smc": (2000, 60),
        "ELFI": (100, 50),
        "pyABC": (100, 50),
    },
}


class OutOfTime(BaseException):
    """Not an Exception, as the peers would catch that."""


def out_of_time(*_):
    raise OutOfTime


def contend(name, library, draws, seconds):
    os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={tempfile.mkdtemp()}"  # so that the first run is cold
    signal.signal(signal.SIGALRM, out_of_time)
    problem, run, means, counts = PROBLEMS[name], CONTENDERS[library], [], []
    row = {"draws": draws, "bare µs": 1e6 * bare_seconds(problem)}
    try:
        # The cold start is a trivial run in a new process: imports, reading the model and compiling.
        start = time.process_time()
        signal.alarm(int(seconds))
        run(replace(problem, tolerance=1e9, epsilon=1e9, schedule=[1e9]), 100, 0)
        row["cold start s"] = time.process_time() - start
        signal.alarm(int(1.3 * seconds))
        start = time.process_time()
        while time.process_time() - start < seconds * len(means) / (len(means) + 1) or not means:
            x, weights, simulations = run(problem, draws, len(means) + 1)
            means.append(np.average(x, axis=0, weights=weights))
            counts.append(simulations)
            row["µs / simulation"] = 1e6 * (time.process_time() - start) / sum(counts)
    except OutOfTime:
        pass
    except Exception as error:
        print(f"{library} failed on {name}: {error!r}")
    signal.alarm(0)
    return row | {"reruns": len(means)}, np.array(means), counts


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the time for reruns")
    parser.add_argument("--jobs", type=int, default=2, help="libraries run at once, one core each")
    parser.add_argument("--only", nargs="*", default=list(CONTENDERS), help="libraries to run")
    arguments = parser.parse_args()
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(arguments.jobs, spawn, max_tasks_per_child=1) as pool:
        runs = {
            (name, library): pool.submit(contend, name, library, draws, seconds * arguments.scale)
            for name, plan in PLAN.items()
            for library, (draws, seconds) in plan.items()
            if library in arguments.only
        }
        references, rows = {name: pool.submit(reference, name) for name in PLAN}, {}
        for (name, library), future in runs.items():
            row, means, counts = future.result()
            if counts:
                mean, variance = references[name].result()["kernel" if library == "pm.sample_smc" else "cut"]
                row["effective draws"] = 1 / np.mean((means - mean) ** 2 / variance)
                row["simulations / effective draw"] = np.mean(counts) / row["effective draws"]
                row["ms / effective draw"] = (
                    row["simulations / effective draw"] * row["µs / simulation"] / 1000
                )
            rows[name, library] = row
    print(pd.DataFrame(rows).T.round(1).to_string())


if __name__ == "__main__":
    main()
