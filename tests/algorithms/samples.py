"""Algorithms for the tests, in a module that workers can import."""

import numpy as np

import slsdist


class Averaging(slsdist.Algorithm):
    """An integrator that is averaged with the neighbours'."""

    def __init__(self, bus, gain=0.5):
        self.bus = bus
        self.gain = gain
        self.memory = {"sum": np.zeros(1)}

    def step(self, x):
        mine = self.memory["sum"] + x[:1]
        heard = yield dict.fromkeys(self.bus.neighbours, mine)
        self.memory["sum"] = mine + 0.1 * sum(heard[j] - mine for j in self.bus.neighbours)
        return -self.gain * self.memory["sum"] - x[1:]


class Restless(slsdist.Algorithm):
    """It holds a grid, and uses all that an algorithm may: peers, random numbers, logs and a ragged memory."""

    def __init__(self, bus, damping=0.6):
        super().__init__(bus)
        self.damping = damping
        self.memory = {"count": 0, "from": {j: np.zeros((1, 2)) for j in bus.peers}, "recent": [], "odd": np.True_}

    def step(self, x):
        bus = self.bus
        memory = self.memory
        memory["count"] += 1
        memory["odd"] = ~memory["odd"]
        memory["recent"] = [*memory["recent"][-bus.id % 3 :], np.float32(x[1])][-3:]
        for _ in range(1 + memory["count"] % 3):
            heard = yield dict.fromkeys(bus.peers, x[None] + bus.random.normal(0, 0.01, 2))
            for j, theirs in heard.items():
                memory["from"][j] += 0.3 * (theirs - memory["from"][j])
        pull = sum(theirs[0, 1] for theirs in memory["from"].values()) + memory["odd"] * sum(memory["recent"])
        bus.log("pull", size=pull, lost=bus.lost)
        return -self.damping * x[1] - 0.05 * x[0] + 0.01 * pull + 0.01 * bus.last_input


class Mistaken(slsdist.Algorithm):
    """Bus 2 makes one mistake, at step 3. The line of each is marked with its name."""

    def __init__(self, bus, mistake):
        super().__init__(bus)
        self.mistake = mistake if bus.id == 2 else None
        if self.mistake == "early":
            self.first = bus.setpoint  # early

    def step(self, x):  # memory
        mistake = self.mistake if self.bus.step == 3 else None
        yield {}
        match mistake:
            case "exception":
                np.linalg.inv(np.zeros((2, 2)))  # exception
            case "exit":
                raise SystemExit(1)  # exit
            case "shape":
                return x  # shape
            case "nan":
                return np.nan  # nan
            case "stranger":
                yield {99: x}  # stranger
            case "list":
                yield [x]  # list
            case "text":
                yield {self.bus.neighbours[0]: "hello"}  # text
            case "extra":
                yield {}  # extra
            case "event":
                self.bus.log("plan")  # event
            case "memory":
                self.memory["seen"] = {"by": {1, 2}}
        return -x[1]
