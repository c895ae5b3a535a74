"""Three tanks in a row, each with a pump and an outlet. fmu_tanks.py packs this as an FMU, in place of one of yours."""

import math

from pythonfmu import Fmi2Causality, Fmi2Slave, Real

COUNT, SUBSTEPS = 3, 20
OUTLET, PIPE = 0.05, 0.04  # flows in m/s, at 1 m


class Tanks(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        for k in range(COUNT):
            for name, causality in ((f"level{k}", Fmi2Causality.output), (f"pump{k}", Fmi2Causality.input)):
                setattr(self, name, 1.0 if causality == Fmi2Causality.output else 0.0)
                self.register_variable(Real(name, causality=causality))

    def do_step(self, time, seconds):
        for _ in range(SUBSTEPS):
            levels = [getattr(self, f"level{k}") for k in range(COUNT)]
            for k, level in enumerate(levels):
                exchange = sum(other - level for other in levels[max(k - 1, 0) : k + 2])
                rise = getattr(self, f"pump{k}") + PIPE * exchange - OUTLET * math.sqrt(max(level, 0.0))
                setattr(self, f"level{k}", level + rise * seconds / SUBSTEPS)
        return True
