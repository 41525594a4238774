"""Where a round's processor time goes at N = 100, on Linux: python benchmarks/profile_round.py

For comparison, the same number of forked processes echo a signal with paho and nothing else.
"""

import gc
import json
import os
import select
import socket
import subprocess
import tempfile
import time
from pathlib import Path

from measuring import COMMAND, rounds_in
from paho.mqtt.client import CallbackAPIVersion, Client

from commonwatt_lab.runtime.brokers import local_broker, new_passwords

COUNT, ROUNDS = 100, 300
SIGNAL = '{"v":1,"negotiation":"0123456789abcdef-1","round":5,"kind":"total","value":4.523435123}'


def processor_ms(pids):
    return sum(int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) for pid in pids) / 1e6


def show(title, roles, run_rounds):
    before, began = {role: processor_ms(pids) for role, pids in roles.items()}, time.monotonic()
    rounds = run_rounds()
    parts = (
        f"{role} {(processor_ms(pids) - before[role]) / rounds:.1f}" for role, pids in roles.items()
    )
    print(
        f"{title}: {1000 * (time.monotonic() - began) / rounds:.1f} ms a round; {', '.join(parts)}"
    )


def commonwatt(out):
    def await_round(number):
        while (rounds := rounds_in(out / "rounds.csv")) < number:
            time.sleep(0.1)
        return rounds

    flags = ["--customers", str(COUNT), "--broker", "mosquitto", "--out", out]
    flags += ["--dynamics", "best-response"]
    with subprocess.Popen([*COMMAND, "run", *flags], stderr=subprocess.DEVNULL) as run:
        first, pids = await_round(20), json.loads((out / "processes.json").read_text())
        roles = {"customers": pids["customers"].values(), "utility": [pids["utility"]]}
        show(
            "commonwatt",
            roles | {"broker": [pids["broker"]]},
            lambda: await_round(first + ROUNDS) - first,
        )
        run.terminate()


def listener(address, topic):
    client, inbox, poller = Client(CallbackAPIVersion.VERSION2), [], select.poll()
    client.username_pw_set(address.username, address.password)
    client.on_message = lambda _client, _data, message: inbox.append(message)
    client.connect(address.host, address.port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe(topic)
    poller.register(client.socket(), select.POLLIN)

    def hear(count):
        while len(inbox) < count:
            poller.poll()
            if client.loop_read():
                os._exit(0)
        inbox.clear()

    return client, hear


def paho_alone(folder):
    with local_broker(["mosquitto"], folder, new_passwords(COUNT)) as broker:
        utility, hear_reports = listener(broker.address("utility"), "commonwatt/m/from/+/+/+")
        children = []
        gc.freeze()
        for login in list(broker.passwords)[1:]:
            if (child := os.fork()) == 0:
                client, hear = listener(broker.address(login), "commonwatt/m/all/+")
                while True:
                    client.publish(f"commonwatt/m/from/{login}/0123456789abcdef/report", SIGNAL)
                    hear(1)
            children.append(child)
        hear_reports(COUNT)

        def run_rounds():
            for _ in range(ROUNDS):
                utility.publish("commonwatt/m/all/signal", SIGNAL)
                hear_reports(COUNT)
            return ROUNDS

        show(
            "paho alone",
            {"customers": children, "utility": [os.getpid()], "broker": [broker.process.pid]},
            run_rounds,
        )
    for child in children:
        os.waitpid(child, 0)


for _ in range(3):
    for measure in (commonwatt, paho_alone):
        with tempfile.TemporaryDirectory() as name:
            measure(Path(name))
