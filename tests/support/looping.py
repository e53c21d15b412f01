"""The real loop on a virtual pack, at full speed."""

from wires import FakeClock

from bms.loop.cycle import Schedule, run_loop
from bms.pack.file import load_pack
from bms.plant.build import make_virtual_pack
from bms.runtime.core import Runtime
from bms.runtime.devices import make_assembler


class Rig:
    def __init__(self, series=4, period_s=1.0, **virtual):
        self.pack = load_pack("virtual-16s")
        self.pack.series, self.pack.period_s = series, period_s
        self.pack.virtual.step_s = period_s
        for key, value in virtual.items():
            setattr(self.pack.virtual, key, value)
        self.source, self.plant = make_virtual_pack(self.pack)
        self.runtime = Runtime(self.pack)
        self.estimator = self.runtime.estimator

    def run(self, duration_s, *consumers):
        schedule = Schedule(FakeClock(), self.pack.period_s, duration_s)
        run_loop(schedule, [self.source], make_assembler(self.pack, schedule.start_s), self.runtime, consumers)
        for consumer in consumers:
            consumer.close()
        return self
