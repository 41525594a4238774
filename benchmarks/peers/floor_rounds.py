"""The practical limit through Mosquitto: blocking sockets, hand-packed MQTT 3.1.1, QoS 0."""

import socket
import struct
import sys

import job

# A whole PUBLISH packet: type, remaining length, topic length, one-letter topic, payload.
PUBLISH = struct.Struct("!BBHcd")


def publish(topic, value):
    return PUBLISH.pack(0x30, PUBLISH.size - 2, 1, topic, value)


def receive(sock, size):
    data = sock.recv(size, socket.MSG_WAITALL)
    if len(data) != size:
        sys.exit("the broker closed the connection")
    return data


def connect(port, topic):
    """Connect (clean session, no keep-alive, broker-chosen id) and subscribe to topic."""
    sock = socket.socket()
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sock.connect((job.HOST, port))
    sock.sendall(b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00")
    sock.sendall(b"\x82\x06\x00\x01\x00\x01" + topic + b"\x00")
    if receive(sock, 9) != b"\x20\x02\x00\x00\x90\x03\x00\x01\x00":  # CONNACK, SUBACK
        sys.exit("the broker refused the connection or the subscription")
    return sock


def agent(i, n, port):
    sock = connect(port, b"g")
    sock.sendall(publish(b"q", 0.0))  # says "ready"
    while True:
        g = PUBLISH.unpack(receive(sock, PUBLISH.size))[-1]
        sock.sendall(publish(b"q", job.reply(i, n, g)))


def coordinator(args):
    port = harness.start_mosquitto(args.workdir)
    sock = connect(port, b"q")
    harness.start_agents(args.agents, port)
    size = args.agents * PUBLISH.size
    receive(sock, size)  # everyone is ready
    rounds = harness.Rounds("floor", args)
    while not rounds.done:
        sock.sendall(publish(b"g", rounds.g))
        rounds.complete([packet[-1] for packet in PUBLISH.iter_unpack(receive(sock, size))])


if __name__ == "__main__":
    if sys.argv[1:2] == ["agent"]:
        agent(*map(int, sys.argv[2:]))
    else:
        import harness  # here, so that agents do not pay for it

        harness.main(coordinator)
