"""`serve --metrics` and the files in `deploy/`, as Prometheus's and Ansible's own programs see them."""

import asyncio
import json
import os
import random
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

import hushcast
from benchmarks.lan import SERVER, address
from hushcast.lab.workloads import make_library
from hushcast.protocol import limits
from hushcast.protocol.causes import Cause
from tests.client.folders import write_files
from tests.e2e.fleet.sites import fleet_in
from tests.e2e.test_units import program
from tests.support import MB, eventually, finish, wait_until

DEPLOY = Path(__file__).parents[2] / "deploy"
GET = b"GET /metrics HTTP/1.1\r\n\r\n"
QUERY = """
import sys, urllib.request
opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
print(opener.open("http://127.0.0.1:9090/api/v1/query?query=" + sys.argv[1]).read().decode())
"""


@pytest.fixture
async def fleet(tmp_path, caplog):
    caplog.set_level("INFO", "hushcast")
    write_files(tmp_path / "library", {"telling": random.randbytes(MB)})
    async with fleet_in(tmp_path, metrics="127.0.0.1:0") as made:
        await eventually(lambda: "/metrics" in caplog.text)
        made.port = int(re.search(r"http://127.0.0.1:(\d+)/metrics", caplog.text)[1])
        yield made


async def http(port, request):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(request)
    try:
        return (await reader.read()).decode()
    except ConnectionResetError:
        return ""
    finally:
        writer.close()


async def scrape(fleet):
    return (await http(fleet.port, GET)).partition("\r\n\r\n")[2]


def values(text):
    samples = (each for family in text_string_to_metric_families(text) for each in family.samples)
    return {
        " ".join([each.name.removeprefix("hushcast_"), *each.labels.values()]): each.value for each in samples
    }


def promtool(*arguments, **options):
    done = subprocess.run([program("promtool"), *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


async def test_the_metrics_count_bytes_and_followers_and_name_nothing(fleet):
    fleet.start("stuck", "missing")
    await fleet.until_shown(("failed", "selection not found"))
    await fleet.add("machine")
    while not (found := values(await scrape(fleet)))["rounds_total"] or not found["followers up_to_date"]:
        await asyncio.sleep(0.02)
    assert MB < found["sent_bytes_total"] < 1.5 * MB and 0 < found["private_bytes_total"] < MB / 10
    assert [found[f"followers {each}"] for each in ("up_to_date", "behind", "failed")] == [1, 0, 1]
    fleet.tasks["stuck"].cancel()
    write_files(fleet.library, {"telling": (fleet.library / "telling").read_bytes() + b"more"})
    while (later := values(text := await scrape(fleet)))["rounds_total"] < 2 or not later["followers_away"]:
        await asyncio.sleep(0.02)
    assert later["saved_bytes_total"] > MB / 2 and later["private_bytes_total"] > found["private_bytes_total"]
    assert "telling" not in text and set(re.findall(r'"(.*?)"', text)) == {"up_to_date", "behind", "failed"}
    promtool("check", "metrics", input=text)
    assert set(re.findall(r"hushcast_\w+", (DEPLOY / "alerts.yml").read_text())) <= set(
        re.findall(r"\w+", text)
    )
    guide = (DEPLOY.parent / "docs/reference/commands.md").read_text()
    assert [name for name in re.findall(r"^hushcast_\w+", text, re.M) if name not in guide] == []


async def test_bad_and_idle_requests_keep_nobody_from_scraping(fleet):
    idle = [await asyncio.open_connection("127.0.0.1", fleet.port) for _ in range(limits.SCRAPES + 1)]
    assert await idle[0][0].read() == b""
    assert " 404 " in await http(fleet.port, b"GET /metrics/../telling HTTP/1.1\r\n\r\n")
    assert " 501 " in await http(fleet.port, b"\xff\x00\r\n\r\n")
    assert await http(fleet.port, b"GET /" + b"a" * 3 * limits.SCRAPE_REQUEST_BYTES) == ""
    assert (await http(fleet.port, b"HEAD /metrics HTTP/1.0\r\n\r\n")).endswith("\r\n\r\n")
    assert " 200 " in await http(fleet.port, GET)
    for _, writer in idle:
        writer.close()


async def test_it_listens_only_where_it_is_told_to(fleet, tmp_path):
    with pytest.raises(ConnectionRefusedError):
        await asyncio.open_connection("127.0.0.2", fleet.port)
    with pytest.raises(hushcast.InputError, match="in use; choose another with --metrics"):
        async with fleet_in(tmp_path / "second", metrics=f"127.0.0.1:{fleet.port}"):
            pass


def test_each_alert_fires_for_its_cause_and_for_no_other(tmp_path):
    healthy = {
        'up{job="hushcast"}': "1x90",
        "hushcast_library_readable": "1x90",
        "hushcast_state_writable": "1x90",
        'hushcast_followers{state="failed"}': "0x90",
        'hushcast_followers{state="behind"}': "0x70 3x20",
        "hushcast_sent_bytes_total": "0+1000000000x90",
        "hushcast_repair_bytes_total": "0+50000000x90",
    }
    faults = ["0x90", "0x90", "0x90", "1x90", "1x90", "0+300000000x90"]
    alerts = re.findall(r"alert: (\w+)", (DEPLOY / "alerts.yml").read_text())
    causes = [each for each in healthy if "sent" not in each]
    tests = [
        {
            "interval": "1m",
            "input_series": [
                {"series": each, "values": was} for each, was in (healthy | {series: fault}).items()
            ],
            "promql_expr_test": [
                {
                    "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
                    "eval_time": "80m",
                    "exp_samples": [{"labels": f'{{alertname="{alert}"}}', "value": 1}],
                }
            ],
        }
        for alert, series, fault in zip(alerts, causes, faults, strict=True)
    ]
    (tmp_path / "tests.yml").write_text(
        json.dumps({"rule_files": [str(DEPLOY / "alerts.yml")], "tests": tests})
    )
    promtool("check", "rules", DEPLOY / "alerts.yml")
    promtool("test", "rules", tmp_path / "tests.yml")


@pytest.mark.slow
def test_prometheus_sees_a_transfer_and_counts_what_the_wire_does(lan, commands, tmp_path):
    def scraped():
        time.sleep(0.4)  # each query starts a process
        query = lan.on(SERVER, sys.executable, "-I", "-S", "-c", QUERY, "hushcast_sent_bytes_total[5m]")
        answer = subprocess.run(query, capture_output=True, text=True).stdout
        return (
            [float(value) for each in json.loads(answer)["data"]["result"] for _, value in each["values"]]
            if answer
            else []
        )

    job = {
        "job_name": "hushcast",
        "scrape_interval": "200ms",
        "static_configs": [{"targets": ["127.0.0.1:9477"]}],
    }
    (tmp_path / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    flags = [
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        "--web.listen-address=127.0.0.1:9090",
    ]
    prometheus = subprocess.Popen(lan.on(SERVER, program("prometheus"), *flags), cwd=tmp_path)
    commands.callback(commands.enter_context(prometheus).kill)
    library = make_library(tmp_path / "library", {"large": 20 * MB})
    flags = ["--rate", "80mbit", "--min-clients", 2, "--metrics", "127.0.0.1:9477"]
    commands.serve(library, *flags, listen=":7477", prefix=lan.on(SERVER))
    ticket = hushcast.invite("lab", state=tmp_path / "state", address=address(SERVER))
    lan.lose(0.02)
    wait_until(scraped)
    clients = [
        commands.start("sync", "--into", host, ticket=ticket, prefix=lan.on(host)) for host in lan.clients
    ]
    assert [finish(each).returncode for each in clients] == [0, 0]
    count = len(scraped())
    wait_until(lambda: len(scraped()) > count + 1)
    assert scraped()[-1] == pytest.approx(lan.sent(), rel=0.05)
    assert any(MB < value < 19 * MB for value in scraped())


def test_the_recipe_for_conda_warns_of_the_limit_in_the_unit_and_of_private_files():
    guide = (DEPLOY.parent / "docs/operators.md").read_text()
    recipe = re.search(r"### A Hugging Face cache.*?\n##", guide, re.S)[0]
    unit = (DEPLOY.parent / "systemd/hushcast-follow.service").read_text()
    (limit,) = re.findall(r"--max-delete \d+", unit)
    for words in (limit, Cause.TOO_MANY_DELETIONS.value, "0600", Cause.UNREADABLE_ON_SERVER.value):
        assert words in recipe
    assert f"replace('{limit}'" in (DEPLOY / "playbook.yml").read_text()


@pytest.mark.slow
def test_ansible_accepts_the_playbook(tmp_path):
    """`tests/deploy.py` runs it."""
    command = [program("ansible-playbook"), "--syntax-check", "-i", "inventory.ini", "playbook.yml"]
    environment = os.environ | {"LC_ALL": "C.UTF-8", "ANSIBLE_HOME": str(tmp_path)}
    done = subprocess.run(command, cwd=DEPLOY, env=environment, input="", capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
