"""flute-alc on plain sockets, with Reed-Solomon 64+32.

python -m benchmarks.flute_peer send FILE HOST PORT PACKETS_A_SECOND
python -m benchmarks.flute_peer receive FOLDER PORT
"""

import socket
import sys
import time

from flute import receiver, sender

TSI = 1


def send(path, host, port, rate):
    oti = sender.Oti.new_reed_solomon_rs28_under_specified(1400, 64, 32)
    session = sender.Sender(TSI, oti, sender.Config())
    session.add_file(path, 0, "application/octet-stream", None, None)
    session.publish()
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.connect((host, int(port)))
        start, rate = time.monotonic(), float(rate)
        for count, packet in enumerate(iter(session.read, None)):
            sock.send(packet)
            if count % 64 == 0 and (ahead := count / rate - (time.monotonic() - start)) > 0:
                time.sleep(ahead)


def receive(folder, port):
    endpoint = receiver.UDPEndpoint("0.0.0.0", int(port))
    writer = receiver.ObjectWriterBuilder(folder)
    session = receiver.Receiver(endpoint, TSI, writer, receiver.Config())
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16 << 20)
        sock.bind(("", int(port)))
        print("listening", file=sys.stderr, flush=True)
        while True:
            session.push(sock.recv(2048))


if __name__ == "__main__":
    {"send": send, "receive": receive}[sys.argv[1]](*sys.argv[2:])
