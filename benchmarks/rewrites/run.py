"""Writes random problems in random ways that keep their meaning, and counts the results that differ.

    python -m benchmarks.rewrites.run 300 --output rewrites.jsonl [--share 0/2] [--seed 0] [--routes NAME ...]
    python -m benchmarks.rewrites.run --model 137

Each result is compared with that of the plain spelling, and with quadrature. The outcomes are:

    agree      every comparison is within the stated errors
    imprecise  none is beyond them, but for some kind of number they are too large to tell, or there is no reference
    warned     a result differs, and came with a warning
    refused    the package raised an error of its own about its input
    crashed    any other exception, or no result within minutes
    silent     a result differs, with no warning

The output gets one line for each model, and a run carries on from what it holds. Processes that take different shares
can write to the same file. The exit status is 1 if any model is silent or crashed.
"""

import argparse
import json
import logging
import sys
from collections import Counter
from pathlib import Path

from benchmarks.rewrites.compare import OUTCOMES
from benchmarks.rewrites.routes import ROUTES
from benchmarks.rewrites.trials import SPELLINGS, Trial


def load(path, seed):
    lines = path.read_text().splitlines() if path and path.exists() else []
    return [record for record in map(json.loads, lines) if record["seed"] == seed]


def describe(record, everything=False):
    name = f"plain spelling of problem {record['problem']}" if record["model"] is None else record["model"]
    head = f"{name}: {record['outcome']}; {record['route']}, {record['family']}, {record['rewrites']}"
    lines = [f"{head}, {record['seconds']} s"]
    if everything or record["outcome"] not in ("agree", "imprecise"):
        lines += [record["message"], *record["warnings"]]
        lines += [
            f"{c['kind']} against {c['against']}, {c['errors']:.1f} errors: {c['detail']}"
            for c in record["comparisons"]
            if everything or c["differs"]
        ]
    return "\n    ".join(filter(None, lines))


def table(title, groups):
    lines = [f"| {title} | models | {' | '.join(OUTCOMES)} |", "|---" * (len(OUTCOMES) + 2) + "|"]
    for name, records in groups.items():
        counts = Counter(record["outcome"] for record in records)
        lines.append(f"| {name} | {len(records)} | {' | '.join(str(counts[kind]) for kind in OUTCOMES)} |")
    return "\n".join(lines)


def report(records):
    rewritten = [record for record in records if record["model"] is not None]
    by_route = {name: [r for r in rewritten if r["route"] == name] for name in ROUTES}
    by_route |= {"all": rewritten, "their plain spellings": [r for r in records if r["model"] is None]}
    names = sorted({name for record in rewritten for name in record["rewrites"]})
    by_rewrite = {name.replace("_", " "): [r for r in rewritten if name in r["rewrites"]] for name in names}
    by_rewrite["the seed alone"] = [r for r in rewritten if not r["rewrites"]]
    minutes = sum(record["seconds"] for record in records) / 60
    parts = (
        table("route", by_route),
        table("rewrite", by_rewrite),
        f"{minutes:.1f} processor minutes of fits.",
    )
    return "\n\n".join(parts)


def new_records(options, earlier):
    """Yield the records that this share still lacks."""
    done, (share, shares) = {(r["problem"], r["model"]) for r in earlier}, options.share
    for number in range(share, -(-options.n // SPELLINGS), shares):
        trial = Trial(number, options.seed)
        if trial.route_name not in options.routes:
            continue
        if (number, None) not in done:
            yield trial.record()
        for model in range(SPELLINGS * number, min(SPELLINGS * (number + 1), options.n)):
            if (number, model) not in done:
                yield trial.record(model % SPELLINGS)


def read_share(text):
    share, shares = map(int, text.split("/"))
    if not 0 <= share < shares:
        raise argparse.ArgumentTypeError("the shares of two processes are 0/2 and 1/2")
    return share, shares


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("n", type=int, nargs="?", default=300, help="how many rewritten models")
    parser.add_argument("--output", type=Path, help="a file of JSON lines, to resume from and append to")
    parser.add_argument(
        "--share", type=read_share, default=(0, 1), help="0/2 or 1/2, for one of two processes"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--routes", nargs="+", default=list(ROUTES), choices=list(ROUTES), metavar="NAME")
    parser.add_argument("--model", type=int, help="fit only this one, and show its data and every comparison")
    options = parser.parse_args(arguments)

    if options.model is not None:
        trial = Trial(options.model // SPELLINGS, options.seed)
        print(trial.problem.rows.T.to_string(), f"Curves are compared at {trial.exact.points}.", sep="\n")
        records = [trial.record(), trial.record(options.model % SPELLINGS)]
        print(*(describe(record, everything=True) for record in records), sep="\n")
    else:
        records = load(options.output, options.seed)
        for record in new_records(options, records):
            records.append(record)
            print(describe(record), file=sys.stderr, flush=True)
            if options.output:
                with options.output.open("a") as file:
                    file.write(json.dumps(record) + "\n")
        records = load(options.output, options.seed) or records  # with the other shares
        print(report(records))
    return int(any(record["outcome"] in ("silent", "crashed") for record in records))


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    sys.exit(main())
