"""mosaik: every simulator, the coordinator too, is a process started with "cmd".

Settings: time-based simulators, cycle closed by a time-shifted connection, simulators
started concurrently, no cache, no lazy stepping, no progress bar, no debug graph.
"""

import argparse
import asyncio
import sys

import job
import mosaik_api_v3

META = {
    "type": "time-based",
    "models": {"Node": {"public": True, "params": [], "attrs": ["g", "q"]}},
}


class OneNode(mosaik_api_v3.Simulator):
    """A simulator with a single entity and a single output."""

    def __init__(self):
        super().__init__(META)
        self.output = {}

    def create(self, num, model):
        return [{"eid": "node", "type": model}]

    def get_data(self, outputs):
        return {"node": self.output}


class Responder(OneNode):
    def init(self, sid, time_resolution, i, n):
        self.i, self.n = i, n
        return self.meta

    def step(self, time, inputs, max_advance):
        (g,) = inputs["node"]["g"].values()
        self.output = {"q": job.reply(self.i, self.n, g)}
        return time + 1


class Coordinator(OneNode):
    def init(self, sid, time_resolution, args):
        import harness

        self.rounds = harness.Rounds("mosaik", argparse.Namespace(**args))
        return self.meta

    def step(self, time, inputs, max_advance):
        if time > 0:
            self.rounds.complete(list(inputs["node"]["q"].values()))
        self.output = {"g": self.rounds.g}
        return time + 1


async def scenario(args):
    from mosaik.async_scenario import AsyncWorld  # simulators need only mosaik_api_v3

    sims = {
        role: {"cmd": f'"%(python)s" "{sys.argv[0]}" {role} %(addr)s', "posix": True}
        for role in ("coordinator", "agent")
    }
    config = {"addr": (job.HOST, 0), "start_timeout": args.timeout}
    async with AsyncWorld(
        sims, config, cache=False, skip_greetings=True, configure_logging=False
    ) as world:
        hub, *agents = await asyncio.gather(
            world.start("coordinator", "hub", args={**vars(args), "workdir": str(args.workdir)}),
            *(
                world.start("agent", f"agent{i}", i=i, n=args.agents)
                for i in range(1, args.agents + 1)
            ),
        )
        centre = await hub.Node()
        for sim in agents:
            node = await sim.Node()
            world.connect(centre, node, "g")
            world.connect(node, centre, "q", time_shifted=True, initial_data={"q": 0.0})
        await world.run(job.WARMUP + args.rounds + 1, print_progress=False, lazy_stepping=False)


if __name__ == "__main__":
    if sys.argv[1:2] in (["agent"], ["coordinator"]):
        simulator = Responder() if sys.argv.pop(1) == "agent" else Coordinator()
        mosaik_api_v3.start_simulation(simulator, configure_logging=False)
    else:
        import harness  # here, so that agents do not pay for it

        harness.main(lambda args: asyncio.run(scenario(args)))
