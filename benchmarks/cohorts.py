"""The rows that cohorts cost, with the server's planner and a ticket for each client.

python -m benchmarks.cohorts [FILE.jsonl]...

A file holds one instance a line. With no file, it draws the instances of `benchmarks.codes`.
"""

import json
import random
import sys
import time
from functools import partial
from pathlib import Path

from benchmarks.codes import drawn
from hushcast.coding import as_instance
from hushcast.protocol.bitmaps import to_bitmap
from hushcast.protocol.messages import Request, Want
from hushcast.server.planning.budget import budget_for
from hushcast.server.planning.client_requests import ClientRequest
from hushcast.server.planning.planner import Planner
from hushcast.server.settings import Settings

FILE_BYTES = 1_000_000  # with the number of clients, this sets the planner's time


def rows(instance, cohort):
    requests = [
        Request(tuple(Want(each, 0, FILE_BYTES) for each in client.wants), to_bitmap(client.has), 1500)
        for client in instance.real_clients()
    ]
    planner = Planner(Settings(cohort=cohort), random.SystemRandom())
    start_budget = partial(budget_for, requests, None, time.monotonic, lambda: False)
    clients = [ClientRequest(request, str(number)) for number, request in enumerate(requests)]
    cohorts = planner.cohorts(clients, planner.settings.most_selections, start_budget)
    sizes = dict.fromkeys(range(instance.messages), FILE_BYTES)
    return len(planner.plan(requests, sizes, 1472, start_budget(), cohorts).rows)


def main():
    kinds = [(file.stem, map(json.loads, file.read_text().splitlines())) for file in map(Path, sys.argv[1:])]
    print("| Instances | Rows with `--cohort all` | With the default | More |\n|---|---|---|---|")
    for name, problems in kinds or drawn():
        instances = [as_instance(each) for each in problems if "clients" in each]
        if instances:
            whole, split = (
                sum(rows(each, cohort) for each in instances) for cohort in ("all", Settings.cohort)
            )
            print(f"| {name} | {whole} | {split} | {split / whole - 1:.1%} |", flush=True)


if __name__ == "__main__":
    main()
