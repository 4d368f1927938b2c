"""Fits a model whose simulator is a separate program, in batches that pass through files. The data are made up.

On a cluster, from this folder, repeat the first two steps three times:

    python analyse.py propose                  # writes the next batch, and prints the command that runs it
    sbatch array.sbatch output/batch-1.csv
    python analyse.py fit                      # prints the table, and saves the fit and its picture

`python analyse.py local` does all of that on this computer, by the same array script.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import pymc as pm

import pymc_intlik as il

COLUMNS = {"molecules": ["early", "late"]}
BATCH_SIZE, BATCHES, LOCAL_TASKS = 1500, 3, 2

with pm.Model() as model:
    synthesis = pm.LogNormal("synthesis", 1.5, 1)
    decay = pm.LogNormal("decay", -0.5, 1)
    pm.Simulator("molecules", il.external, synthesis, decay, observed=[131, 262])


def results_in(folder):
    return sorted(folder.glob("*.results.csv")) or None


def propose(folder):
    batch = il.propose_simulations(
        BATCH_SIZE, simulations=results_in(folder), columns=COLUMNS, model=model, random_seed=1
    )
    path = folder / f"batch-{len(list(folder.glob('batch-?.csv'))) + 1}.csv"
    batch.to_csv(path, index=False)
    print(f"sbatch array.sbatch {path}")
    return path


def run_here(batch):
    for task in range(LOCAL_TASKS):
        slurm = {"SLURM_ARRAY_TASK_ID": str(task), "SLURM_ARRAY_TASK_COUNT": str(LOCAL_TASKS)}
        environment = os.environ | slurm | {"PYTHON": sys.executable}
        command = ["bash", "array.sbatch", batch.resolve()]
        subprocess.run(command, cwd=Path(__file__).parent, env=environment, check=True)


def fit(folder):
    found = il.fit_model(simulations=folder / "*.results.csv", columns=COLUMNS, model=model, random_seed=1)
    print(found)
    found.to_netcdf(folder / "fit.nc")
    found.plot()[0].figure.savefig(folder / "fit.png", dpi=90)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("step", choices=["propose", "fit", "local"])
    parser.add_argument(
        "--output", type=Path, default=Path("output"), metavar="DIR", help="where the files go"
    )
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    if options.step == "propose":
        propose(options.output)
        return
    for _ in range(BATCHES if options.step == "local" else 0):
        run_here(propose(options.output))
    fit(options.output)


if __name__ == "__main__":
    main()
