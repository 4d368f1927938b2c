"""The emulator's own processor time and memory, each run in a fresh process.

    python -m benchmarks.emulator.cost influenza:10000 g_and_k:10000 g_and_k:100000

The time includes the simulator's. The memory is the process's peak, imports included.
"""

import concurrent.futures
import multiprocessing
import resource
import sys
import time
import warnings

from benchmarks.emulator.run import case_of, emulate


def measure(name, budget):
    warnings.simplefilter("ignore")
    case, start = case_of(name, 1), time.process_time()
    emulate(case, int(budget), 1000, from_trace=False)
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


if __name__ == "__main__":
    with concurrent.futures.ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for run in sys.argv[1:]:
            print(
                run, "{:.1f} s, {:.0f} MB".format(*pool.submit(measure, *run.split(":")).result()), flush=True
            )
