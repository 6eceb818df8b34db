"""Rows and seconds of `hushcast plan` and `hushcast limit`, start-up included.

python -m benchmarks.codes [--k K]... [--seconds S] [--known] [FILE.jsonl]...

A file holds one instance or one matrix a line. With no file, problems are drawn from a fixed seed.

With --known, each instance has a `name` and the length of a `known` code, and gets a line of its own. It is
planned with no limit on reads unless --k is given. With no file, the instances are made from the
definitions of families in the literature, and relabelled.
"""

import argparse
import json
import random
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

PROBLEMS = 5  # of each kind


class Run(NamedTuple):
    """What one process found, and what it took."""

    rows: int
    bound: int
    seconds: float
    cpu_seconds: float


def drawn():
    """Kinds of random problem, each with its problems."""
    rng = random.Random(0)

    def instance(n, share):
        has = [[j for j in range(n) if j != i and rng.random() < share] for i in range(n)]
        return {"messages": n, "clients": [{"wants": i, "has": each} for i, each in enumerate(has)]}

    def matrix(T, n):
        return {"G": [f"{row:0{T}b}" for row in rng.sample(range(1, 1 << T), n)]}

    for n, share in [(30, 0.5), (100, 0.1), (100, 0.5), (100, 0.8)]:
        yield f"{n} clients, {share:.0%} held", [instance(n, share) for _ in range(PROBLEMS)]
    yield "1000 clients, 50% held", [instance(1000, 0.5)]
    for T, n in [(6, 30), (10, 100), (20, 400)]:
        yield f"T = {T}, n = {n}", [matrix(T, n) for _ in range(PROBLEMS)]


def from_the_literature():
    """One member of each family, with its known length."""
    from tests.coding import families

    for family, *size in [
        (families.neighbouring_side_information, 100, 37),
        (families.neighbouring_interference, 33, 20),
        (families.interlinked, 20),
        (families.repeated, 10, 2, 3),
        (families.lacking, 50, 100, 10),
        (families.peeters, 4),
        (families.symplectic, 8),
        (families.kneser, 12),
        (families.clebsch,),
        (families.schlaefli,),
    ]:
        instance, known = family(*size)
        shuffled = families.relabelled(instance, seed=0)
        clients = [{"wants": client.wants, "has": sorted(client.has)} for client in shuffled.clients]
        name = "-".join([family.__name__, *map(str, size)])
        yield {"name": name, "known": known, "messages": instance.messages, "clients": clients}


def read(file):
    return [json.loads(line) for line in file.read_text().splitlines() if line.strip()]


def cpu_of_children():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure(problem, k, seconds):
    command = "limit" if "G" in problem else "plan"
    arguments = [sys.executable, "-m", "hushcast", command, "-", "--k", str(k), "--json"]
    if seconds is not None:
        arguments += ["--seconds", str(seconds)]
    text = json.dumps(problem)
    cpu, start = cpu_of_children(), time.monotonic()
    code = json.loads(subprocess.check_output(arguments, input=text, text=True))
    return Run(code["T_k"], code["lower_bound"], time.monotonic() - start, cpu_of_children() - cpu)


def print_totals(kinds, ks, seconds):
    print(f"{'':<24}{'k':>3}{'count':>7}{'rows':>7}{'bound':>7}{'slowest':>9}{'its CPU':>9}")
    for name, problems in kinds:
        for k in ks:
            runs = [measure(problem, k, seconds) for problem in problems]
            rows, bound = sum(run.rows for run in runs), sum(run.bound for run in runs)
            slowest = max(runs, key=lambda run: run.seconds)
            times = f"{slowest.seconds:>9.2f}{slowest.cpu_seconds:>9.2f}"
            print(f"{name:<24}{k:>3}{len(runs):>7}{rows:>7}{bound:>7}{times}")


def print_against_known(instances, k, seconds):
    """`k` is None for no limit on reads."""
    heading = f"k = {k}" if k else "no limit on reads"
    print(f"{heading:<38}{'known':>7}{'rows':>7}{'bound':>7}{'seconds':>9}")
    reached = 0
    for instance in instances:
        run = measure(instance, k or len(instance["clients"]), seconds)
        if run.rows <= instance["known"]:
            reached += 1
        print(f"{instance['name']:<38}{instance['known']:>7}{run.rows:>7}{run.bound:>7}{run.seconds:>9.2f}")
    print(f"{reached} of {len(instances)} reach the known length\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--k", type=int, action="append", help="repeatable; by default 1, 2 and 4")
    parser.add_argument("--seconds", type=float, help="the limit for each problem; by default the command's")
    parser.add_argument("--known", action="store_true", help="compare each instance with its known length")
    options = parser.parse_args()
    if options.known:
        instances = [each for file in options.files for each in read(file)] or list(from_the_literature())
        if not all("name" in each and "known" in each for each in instances):
            parser.error("with --known, every instance needs the keys 'name' and 'known'")
        for k in options.k or [None]:
            print_against_known(instances, k, options.seconds)
    else:
        kinds = [(file.stem, read(file)) for file in options.files] or drawn()
        print_totals(kinds, options.k or (1, 2, 4), options.seconds)


if __name__ == "__main__":
    main()
