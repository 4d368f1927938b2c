#!/usr/bin/env bash
# Runs one batch as an array of tasks. From this folder: sbatch array.sbatch output/batch-1.csv
#SBATCH --job-name=simulate
#SBATCH --array=0-19
#SBATCH --cpus-per-task=1
#SBATCH --mem=200M
#SBATCH --time=00:10:00
set -euo pipefail

batch=$1
results=${batch%.csv}-task-$SLURM_ARRAY_TASK_ID.results.csv
"${PYTHON:-python3}" simulate.py "$batch" "$results" "$SLURM_ARRAY_TASK_ID" "$SLURM_ARRAY_TASK_COUNT"
