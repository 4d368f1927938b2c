"""The simulator: a program of its own, which knows nothing of PyMC and could be in any language.

    python simulate.py BATCH.csv RESULTS.csv TASK TASKS

Cells make molecules of a messenger RNA at the rate `synthesis`, and each molecule is lost at the rate `decay`. The
result is the number of molecules in all the cells, one hour and four hours after the gene is switched on. Task number
TASK, counted from 0, takes every TASKS-th row of the batch.
"""

import csv
import os
import random
import sys

CELLS, HOURS = 20, {"early": 1.0, "late": 4.0}


def simulate(synthesis, decay, seed):
    rng, counts = random.Random(seed), dict.fromkeys(HOURS, 0)
    made = rng.expovariate(CELLS * synthesis)
    while made < HOURS["late"]:
        lost = made + rng.expovariate(decay)
        for name, hour in HOURS.items():
            counts[name] += made <= hour < lost
        made += rng.expovariate(CELLS * synthesis)
    return counts


def main(batch, results, task, tasks):
    with open(batch, newline="") as file:
        rows = list(csv.DictReader(file))[int(task) :: int(tasks)]
    # Under another name until it is whole, so that a task that is killed leaves no half row.
    with open(f"{results}.partial", "w", newline="") as file:
        writer = csv.DictWriter(file, ["synthesis", "decay", "seed", *HOURS])
        writer.writeheader()
        for row in rows:
            writer.writerow(row | simulate(float(row["synthesis"]), float(row["decay"]), int(row["seed"])))
    os.replace(f"{results}.partial", results)


if __name__ == "__main__":
    main(*sys.argv[1:])
