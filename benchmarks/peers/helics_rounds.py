"""HELICS: one value federate per process; the broker runs in the coordinator's process.

Settings: ipc core (shared memory; zmq is HELICS's default), period 1, agents offset by
half a period, uninterruptible. Keep --local_interface: going by the HELICS source, the
tcp core listens on every interface without it, and the udp core (not offered) always does.
"""

import random
import socket
import sys

import helics as h
import job


def free_ports(count):
    """The first of `count` consecutive free loopback ports in 22000-24999."""
    for first in random.sample(range(22000, 25000 - count), 50):
        try:
            for port in range(first, first + count):
                with socket.socket() as probe:
                    probe.bind((job.HOST, port))
            return first
        except OSError:
            continue
    sys.exit("no free block of ports")


def federate(name, offset, core, run_id, options):
    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, core)
    h.helicsFederateInfoSetCoreName(info, f"{run_id}_{name}")
    h.helicsFederateInfoSetCoreInitString(info, f"--federates=1 {options}")
    h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_PERIOD, 1)
    h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_OFFSET, offset)
    h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
    return h.helicsCreateValueFederate(name, info)


def agent(i, n, steps, *link):
    fed = federate(f"agent{i}", 0.5, *link)
    g = h.helicsFederateRegisterSubscription(fed, "g")
    q = h.helicsFederateRegisterGlobalPublication(fed, f"q{i}", h.HELICS_DATA_TYPE_DOUBLE)
    h.helicsFederateEnterExecutingMode(fed)
    for step in range(steps):
        h.helicsFederateRequestTime(fed, step + 0.5)
        h.helicsPublicationPublishDouble(q, job.reply(i, n, h.helicsInputGetDouble(g)))
    h.helicsFederateRequestTime(fed, steps + 0.5)  # stay until memory is measured
    h.helicsFederateDisconnect(fed)


def coordinator(args):
    n, run_id = args.agents, args.workdir.name
    if args.core == "ipc":
        listen, options = f"--local_interface={run_id}", f"--broker_address={run_id}"
    else:
        port, local = free_ports(2 * n + 4), f"--local_interface={job.HOST}"
        listen = f"{local} --port={port} --portstart={port + 2}"
        options = f"{local} --broker_address={job.HOST} --brokerport={port}"
    link = args.core, run_id, options
    broker = h.helicsCreateBroker(args.core, "", f"--federates={n + 1} {listen}")
    harness.start_agents(n, job.WARMUP + args.rounds, *link)
    fed = federate("coordinator", 0, *link)
    g = h.helicsFederateRegisterGlobalPublication(fed, "g", h.HELICS_DATA_TYPE_DOUBLE)
    qs = [h.helicsFederateRegisterSubscription(fed, f"q{i}") for i in range(1, n + 1)]
    h.helicsFederateEnterExecutingMode(fed)
    rounds = harness.Rounds(f"helics-{args.core}", args)
    while not rounds.done:
        h.helicsPublicationPublishDouble(g, rounds.g)
        h.helicsFederateRequestTime(fed, len(rounds.ends) + 1)
        rounds.complete([h.helicsInputGetDouble(q) for q in qs])
    h.helicsFederateDisconnect(fed)
    h.helicsBrokerWaitForDisconnect(broker, 10_000)


if __name__ == "__main__":
    if sys.argv[1:2] == ["agent"]:
        agent(*map(int, sys.argv[2:5]), *sys.argv[5:])
    else:
        import harness  # here, so that agents do not pay for it

        harness.main(coordinator, core=["ipc", "zmq", "tcp"])
