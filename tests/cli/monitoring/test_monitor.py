"""The options, on the proxy, which starts quickest."""

import json
import os
import re
import socket
import subprocess
import sys
import time
import urllib.error
from pathlib import Path

import pytest

from fecstream.cli.monitoring.figures import LINK_METRICS, METRICS
from fecstream.cli.monitoring.history import History
from fecstream.cli.monitoring.lines import describe
from fecstream.cli.monitoring.metrics import MetricsServer
from fecstream.values import Address
from tests.commands import Running, run

from . import support
from .support import check, eventually, get, said, scrape, tool, url_of

EVERYTHING = dict.fromkeys(METRICS, 7) | {"drops": {"late": 2, "kernel": 0}}
EVERYTHING["forward"] = dict.fromkeys(LINK_METRICS, 3)
LOOPBACK = Address("127.0.0.1", 0)


@pytest.fixture
def sink():
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(LOOPBACK)
        yield sock


@pytest.fixture
def proxy_line(sink):
    return ["proxy", "--listen", LOOPBACK, "--to", Address(*sink.getsockname())]


def listening_ports(pid):
    own = {os.readlink(path) for path in Path(f"/proc/{pid}/fd").iterdir()}
    tables = "".join(path.read_text() for path in Path(f"/proc/{pid}/net").glob("tcp*"))
    rows = [line.split() for line in tables.splitlines()]
    return [row[1] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in own]


def test_a_real_prometheus_scrapes_what_the_proxy_did(sink, proxy_line, tmp_path):
    with Running(*proxy_line, "--loss", "30%", "--seed", 4, *support.METRICS) as proxy:
        target = url_of(proxy).split("/")[2]
        assert scrape(proxy)["last_success_timestamp_seconds"] == 0
        began = time.time()
        for _ in range(100):
            sink.sendto(b"x", proxy.listening().endpoint)
        values = scrape(proxy, lambda now: now["proxy_received_packets_total:forward"] == 100)
        assert began <= scrape(proxy)["last_success_timestamp_seconds"] <= time.time()
        assert len(listening_ports(proxy.process.pid)) == 1

        job = {"job_name": "proxy", "static_configs": [{"targets": [target]}]}
        config = {"global": {"scrape_interval": "200ms"}, "scrape_configs": [job]}
        (tmp_path / "prometheus.yml").write_text(json.dumps(config))
        argv = [tool("prometheus"), "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
        argv += [f"--web.listen-address={LOOPBACK}"]
        with subprocess.Popen(argv, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as server:
            try:
                log = ""
                while "ready to receive" not in log or "Listening on" not in log:
                    line = server.stderr.readline()
                    assert line, log
                    log += line
                address = re.search(r'Listening on" address=(\S+)', log)[1]
                url = f"http://{address}/api/v1/query?query=fecstream_proxy_lost_packets_total"
                found = eventually(lambda: json.loads(get(url))["data"]["result"])
            finally:
                server.kill()
        assert proxy.stop() == 130

    lost = {each["metric"]["direction"]: int(each["value"][1]) for each in found}
    assert lost == {"forward": values["proxy_lost_packets_total:forward"], "backward": 0}
    assert f"forward: 100 received, {lost['forward']} lost" in proxy.stderr


def test_lines_come_while_it_runs_and_nothing_listens_unasked(sink, proxy_line):
    with Running(*proxy_line, "--stats-interval", "20ms") as proxy:
        sink.sendto(b"x", proxy.listening().endpoint)
        said(proxy, r"stats: forward \(received 1, delivered 1\).* last success .* ago")
        assert listening_ports(proxy.process.pid) == []
        assert proxy.stop() == 130


def test_a_port_in_use_is_one_clear_error(proxy_line):
    with socket.create_server(LOOPBACK) as taken:
        address = Address(*taken.getsockname())
        result = run(*proxy_line, "--metrics", address)
    assert result.returncode == 1
    assert result.stderr == f"error: cannot serve metrics on {address}: Address already in use\n"


def test_without_the_extra_the_error_says_what_to_install(proxy_line):
    code = "import sys; sys.modules['prometheus_client'] = None\n"
    code += "from fecstream.cli.main import main; main()"
    argv = [sys.executable, "-c", code, *map(str, proxy_line), *support.METRICS]
    result = subprocess.run(argv, capture_output=True, text=True, timeout=60)
    (line,) = result.stderr.splitlines()
    assert result.returncode == 2
    assert "pip install 'fecstream[metrics]'" in line


def test_an_interval_of_zero_is_refused(proxy_line):
    result = run(*proxy_line, "--stats-interval", 0)
    assert result.returncode == 2
    assert "10ms or more" in result.stderr


def test_promtool_passes_every_metric_and_the_manual_has_each():
    with MetricsServer(LOOPBACK) as server, server.serving(lambda: EVERYTHING):
        address = server.address
        text = get(f"http://{address}/metrics")
        with pytest.raises(urllib.error.HTTPError, match="404"):
            get(f"http://{address}/")
    check(text)
    assert 'fecstream_drops_total{reason="late"} 2.0' in text
    names = re.findall(r"# TYPE fecstream_(\w+)", text)
    assert len(names) == len(METRICS) + len(LINK_METRICS)
    manual = (Path(__file__).parents[3] / "docs/services.md").read_text()
    assert [name for name in names if f"`{name}`" not in manual] == []


def test_a_line_spells_units_and_leaves_out_zeros():
    figures = {"packets_sent": 0, "send_errors": 0, "send_rate": 1.25e6, "round_trip": 0.1}
    figures |= {"reported_loss": None, "link_loss": 0.123, "drops": {"late": 1200, "kernel": 0}}
    assert describe(figures) == (
        "packets sent 0, send rate 10M, round trip 100 ms, link loss 12.3%, drops (late 1,200)"
    )


def test_rates_and_shares_follow_the_last_seconds_and_not_the_totals():
    history = History()
    totals = {"bytes_received": 0, "source_packets_due": 0, "source_packets_lost": 0, "left": 0}

    def run_for(seconds, *steps):
        for second in seconds:
            for name, step in zip(totals, steps, strict=True):
                totals[name] += step
            now = history.extend(totals, second, 5000 + second)
        return now["receive_rate"], now["link_loss"], now["last_success"]

    assert run_for(range(1, 3), 0, 0, 0, 0) == (0, None, 0)
    assert run_for(range(3, 1000), 900, 100, 1, 99) == (900, 0.01, 5999)
    assert run_for(range(1000, 1010), 500, 100, 40, 0) == (500, 0.4, 5999)
    assert run_for(range(1010, 1020), 0, 0, 0, 0) == (0, 0.4, 5999)
