import json
import socket
import time

from tests.commands import Running

WAYS = "forward", "backward"


def test_the_proxy_goes_dark_in_both_directions_at_once():
    """The replies' blackout is not timed from the first reply."""
    with (
        socket.socket(type=socket.SOCK_DGRAM) as server,
        socket.socket(type=socket.SOCK_DGRAM) as client,
    ):
        server.bind(("127.0.0.1", 0))
        server.settimeout(20)
        addresses = "--listen", "127.0.0.1:0", "--to", "{}:{}".format(*server.getsockname())
        blackout = "--blackout", "1m", "--blackout-at", "100ms"
        with Running("proxy", *addresses, *blackout, "--stats-interval", "20ms", "--json") as proxy:
            client.sendto(b"before", proxy.listening().endpoint)
            _, flow = server.recvfrom(100)
            time.sleep(0.15)
            server.sendto(b"reply", flow)
            client.sendto(b"during", proxy.endpoint)
            for line in proxy.process.stdout:
                event = json.loads(line)
                if [event.get(way, {}).get("received") for way in WAYS] == [2, 1]:
                    break
            assert proxy.stop() == 130
    stats = json.loads(proxy.stdout.splitlines()[-1])
    counts = [(stats[way]["delivered"], stats[way]["blacked_out"]) for way in WAYS]
    assert counts == [(1, 1), (0, 1)]
    assert proxy.stderr.count("1 blacked out") == 2
