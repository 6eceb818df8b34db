"""hushcast beside uftp, udpcast, HTTP and rsync on the same work."""

import dataclasses
import random
import sys
from collections.abc import Sequence

import click

from benchmarks import tools
from benchmarks.trial import MB, Figures, Site, Work, measure, median_of, prepare
from hushcast.lab.workloads import Needs, catch_up_needs, mixed_sizes, random_needs, shuffle_needs

TOOLS = {
    "hushcast": tools.with_hushcast,
    "uftp": tools.with_uftp,
    "udpcast": tools.with_udpcast,
    "http": tools.with_http,
    "rsync": tools.with_rsync,
    "rsync-ssh": tools.with_rsync_over_ssh,
}
MULTICAST_PEERS = ("uftp", "udpcast")
_LONG_RUN_SECONDS = 14  # a longer run is not repeated, to keep the whole benchmark short


def _files(count: int, size: int) -> dict[str, int]:
    return {f"file-{number:03}": size for number in range(count)}


def _skewed(names: list[str], clients: int, cached: int, rng: random.Random) -> list[Needs]:
    """Wants and caches both follow Zipf's law with exponent 1."""
    weights = [1 / rank for rank in range(1, len(names) + 1)]
    needs = []
    for _ in range(clients):
        *has, want = list(dict.fromkeys(rng.choices(names, weights, k=100)))[: cached + 1]
        needs.append(Needs((want,), tuple(has)))
    return needs


def workloads() -> dict[str, Work]:
    eight, sixteen, many = _files(8, 25 * MB), _files(16, 25 * MB), _files(100, 5 * MB)
    mixed, shards = mixed_sizes(2000, 30_000, random.Random(0)), _files(4000, 50_000)
    all_want_one = [Needs(("file-000",))]
    return {
        "different": Work(
            "8 clients, each wanting one 25 MB file and having the other seven; 100 Mbit/s",
            eight,
            random_needs(list(eight), 8, 1.0, random.Random(0)),
            mbit=100,
        ),
        "half": Work(
            "16 clients, each wanting one 25 MB file and having each other with probability 0.5; 100 Mbit/s",
            sixteen,
            random_needs(list(sixteen), 16, 0.5, random.Random(0)),
            mbit=100,
        ),
        "skewed": Work(
            "16 clients, each wanting 1 and having 3 of 100 files of 5 MB, by Zipf's law; 100 Mbit/s",
            many,
            _skewed(list(many), 16, 3, random.Random(0)),
            mbit=100,
        ),
        "catch-up": Work(
            "16 clients that have each missed 10% of 2,000 files of about 50 kB; 100 Mbit/s",
            mixed,
            catch_up_needs(list(mixed), 16, 0.1, random.Random(0)),
            mbit=100,
            asks_for_all=True,
        ),
        "shuffle": Work(
            "4,000 shards of 50 kB are dealt to 8 workers, which kept those of 3 epochs; 100 Mbit/s",
            shards,
            shuffle_needs(list(shards), 8, 3, random.Random(0)),
            mbit=100,
        ),
        "lossy": Work(
            "One 25 MB file to 8 clients; 100 Mbit/s, 5% loss",
            _files(1, 25 * MB),
            all_want_one * 8,
            mbit=100,
            loss=0.05,
        ),
        "fast": Work(
            "One 200 MB file to 4 clients; no cap, offload intact", _files(1, 200 * MB), all_want_one * 4
        ),
        "split": Work(
            "One 200 MB file to 4 clients; no cap, batches split",
            _files(1, 200 * MB),
            all_want_one * 4,
            split=True,
        ),
        "tiny": Work(
            "One 100 kB file to 8 clients; 100 Mbit/s", _files(1, MB // 10), all_want_one * 8, mbit=100
        ),
    }


def _has_many_wants(work: Work) -> bool:
    return any(len(needs.wants) > 1 for needs in work.needs) or work.asks_for_all


def tools_for(work: Work) -> list[str]:
    """For single new files, HTTP stands for rsync too. For updates, it has nothing to add to uftp."""
    if work.older:
        return ["hushcast", "rsync", "uftp"]
    peers = [*MULTICAST_PEERS, "http"]
    if _has_many_wants(work):
        return ["hushcast", *peers, "rsync"]
    return ["hushcast", *peers]


def _as_one_archive(work: Work, size: int) -> Work:
    """The best that a multicast peer can do with many small files. Packing and unpacking are not timed."""
    needs = [Needs(("archive",))] * len(work.needs)
    return dataclasses.replace(work, library={"archive": size}, needs=needs, asks_for_all=False, older=())


def medians_of(site: Site, names: Sequence[str], runs: int) -> dict[str, Figures]:
    work, results = site.work, {name: [] for name in names}
    unicast_bytes = sum(
        (site.library / name).stat().st_size for each in work.needs for name in site.files(each)
    )
    limit = 30 + (unicast_bytes * 16e-6 / work.mbit if work.mbit else 5 * len(work.needs))
    for _ in range(runs):
        for name in names:
            if any(each.seconds > _LONG_RUN_SECONDS for each in results[name]):
                continue
            try:
                results[name].append(measure(site, TOOLS[name], limit))
            except RuntimeError as error:
                if name == "hushcast":
                    raise click.ClickException(f"hushcast failed: {error}") from None
                print(f"a run of {name} failed and is left out: {error}", file=sys.stderr)
    return {name: median_of(found) for name, found in results.items() if found}


def compare(work: Work, names: list[str], runs: int) -> None:
    archived = [name for name in names if name in MULTICAST_PEERS and _has_many_wants(work)]
    with prepare(work) as site:
        wanted = site.wanted_bytes
        medians = medians_of(site, [name for name in names if name not in archived], runs)
    if archived:
        with prepare(_as_one_archive(work, wanted)) as site:
            medians |= medians_of(site, archived, runs)
    print(f"{work.title}\n")
    print("| Tool | Seconds | Wire MB | Wire / wanted | CPU s: server, client | Memory MB: server, client |")
    print("|---|---|---|---|---|---|")
    for name, each in medians.items():
        print(
            f"| {name} | {each.seconds:.2f} | {each.wire_bytes / MB:.2f} | {each.wire_bytes / wanted:.3f} "
            f"| {each.server_cpu:.2f}, {each.client_cpu:.2f} "
            f"| {each.server_memory / MB:.0f}, {each.client_memory / MB:.0f} |"
        )
    for title, rivals in (("the better multicast peer", MULTICAST_PEERS), ("rsync", ("rsync",))):
        peers = [medians[name] for name in rivals if name in medians]
        if peers and (ours := medians.get("hushcast")):
            time = ours.seconds / min(peer.seconds for peer in peers)
            size = ours.wire_bytes / min(peer.wire_bytes for peer in peers)
            print(f"\nAgainst {title}: {time:.2f} × the time, {size:.3f} × the bytes.", flush=True)
