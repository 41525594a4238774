"""mango: one container per process, over MQTT (Mosquitto) or direct TCP.

Settings: JSON codec (the default). MQTT: QoS 0, one broadcast topic, TCP_NODELAY on clients
and broker. TCP: pooled connections that are kept for the whole run.
"""

import asyncio
import socket
import sys

import job
import mango

BROADCAST = mango.AgentAddress("g", None)


class Responder(mango.Agent):
    def __init__(self, i, n):
        super().__init__()
        self.i, self.n = i, n

    def handle_message(self, content, meta):
        self.schedule_instant_message(job.reply(self.i, self.n, content), mango.sender_addr(meta))


class Coordinator(mango.Agent):
    def __init__(self, rounds, n, use_topic):
        super().__init__()
        self.rounds, self.n, self.use_topic = rounds, n, use_topic
        self.members, self.replies, self.finished = [], [], asyncio.Event()

    def handle_message(self, content, meta):
        if content == "ready":
            self.members.append(mango.sender_addr(meta))
            if len(self.members) == self.n:
                self.schedule_instant_task(self.broadcast())
            return
        self.replies.append(content)
        if len(self.replies) == self.n:
            self.rounds.complete(self.replies)
            self.replies = []
            if self.rounds.done:
                self.finished.set()
            else:
                self.schedule_instant_task(self.broadcast())

    async def broadcast(self):
        for address in [BROADCAST] if self.use_topic else self.members:
            await self.send_message(self.rounds.g, address)


def make_container(transport, name, port):
    if transport == "mqtt":
        return mango.create_mqtt_container((job.HOST, port), name, inbox_topic=name)
    return mango.create_tcp_container((job.HOST, 0), tcp_connection_ttl=3600)


def set_nodelay(container):
    container.mqtt_client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


async def agent(i, n, transport, port):
    container = make_container(transport, f"agent{i}", port)
    me = container.register(Responder(i, n))
    async with mango.activate(container):
        if transport == "mqtt":
            set_nodelay(container)
            await container.subscribe_for_agent(aid=me.aid, topic=BROADCAST.protocol_addr, qos=0)
        where = "coordinator" if transport == "mqtt" else (job.HOST, port)
        await me.send_message("ready", mango.AgentAddress(where, "coordinator"))
        await asyncio.Event().wait()


async def coordinator(args):
    mqtt = args.transport == "mqtt"
    port = harness.start_mosquitto(args.workdir) if mqtt else None
    container = make_container(args.transport, "coordinator", port)
    rounds = harness.Rounds(f"mango-{args.transport}", args)
    me = container.register(Coordinator(rounds, args.agents, mqtt), suggested_aid="coordinator")
    async with mango.activate(container):
        if mqtt:
            set_nodelay(container)
        harness.start_agents(args.agents, args.transport, port or container.addr[1])
        await me.finished.wait()


if __name__ == "__main__":
    if sys.argv[1:2] == ["agent"]:
        i, n, transport, port = sys.argv[2:]
        asyncio.run(agent(int(i), int(n), transport, int(port)))
    else:
        import harness  # here, so that agents do not pay for it

        harness.main(lambda args: asyncio.run(coordinator(args)), transport=["mqtt", "tcp"])
