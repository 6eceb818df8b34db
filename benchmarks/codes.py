"""Rows and seconds of `hushcast plan` and `hushcast limit` at their default effort, start-up included.

python -m benchmarks.codes [--k K]... [FILE.jsonl]...

A file holds one instance or one matrix a line. With no file, it draws problems from a fixed seed.
"""

import argparse
import json
import random
import resource
import subprocess
import sys
import time
from pathlib import Path

PROBLEMS = 5  # of each kind


def drawn():
    """Kinds of problem, each with its lines of JSON."""
    rng = random.Random(0)

    def instance(n, share):
        has = [[j for j in range(n) if j != i and rng.random() < share] for i in range(n)]
        return {"messages": n, "clients": [{"wants": i, "has": each} for i, each in enumerate(has)]}

    def matrix(T, n):
        return {"G": [f"{row:0{T}b}" for row in rng.sample(range(1, 1 << T), n)]}

    for n, share in [(30, 0.5), (100, 0.1), (100, 0.5), (100, 0.8)]:
        yield f"{n} clients, {share:.0%} held", [json.dumps(instance(n, share)) for _ in range(PROBLEMS)]
    yield "1000 clients, 50% held", [json.dumps(instance(1000, 0.5))]
    for T, n in [(6, 30), (10, 100), (20, 400)]:
        yield f"T = {T}, n = {n}", [json.dumps(matrix(T, n)) for _ in range(PROBLEMS)]


def measure(line, k):
    """(rows, lower bound, seconds, CPU seconds) of one process."""
    command = "limit" if "G" in json.loads(line) else "plan"
    cpu, start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.monotonic()
    arguments = [sys.executable, "-m", "hushcast", command, "-", "--k", str(k), "--json"]
    code = json.loads(subprocess.check_output(arguments, input=line, text=True))
    cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - cpu
    return code["T_k"], code["lower_bound"], time.monotonic() - start, cpu


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--k", type=int, action="append", help="repeatable; by default 1, 2 and 4")
    options = parser.parse_args()
    kinds = [(file.stem, file.read_text().splitlines()) for file in options.files] or drawn()
    print(f"{'':<24}{'k':>3}{'count':>7}{'rows':>7}{'bound':>7}{'slowest':>9}{'its CPU':>9}")
    for name, lines in kinds:
        for k in options.k or (1, 2, 4):
            rows, bounds, *times = zip(*(measure(line, k) for line in lines), strict=True)
            seconds, cpu = max(zip(*times, strict=True))
            print(f"{name:<24}{k:>3}{len(rows):>7}{sum(rows):>7}{sum(bounds):>7}{seconds:>9.2f}{cpu:>9.2f}")


if __name__ == "__main__":
    main()
