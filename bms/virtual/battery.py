"""A string of cells as it is built and installed: with busbars and a balancer, in the air of its site."""

from bms.cell.model import CellString
from bms.native import Floats
from bms.virtual.balancer import Balancer
from bms.virtual.site import Site


class Battery:
    """Each of `joints_ohm` lies between one cell's sense wires, so it shows in that voltage but warms no cell."""

    def __init__(self, cells: CellString, joints_ohm: Floats, balancer: Balancer | None, site: Site) -> None:
        self._cells, self._joints_ohm, self._balancer, self._site = cells, joints_ohm, balancer, site
        self._all_joints_ohm = float(joints_ohm.sum())
        self._time_s = 0.0
        self._balancing_a: Floats | None = None
        self.current_a = 0.0

    def step(self, dt_s: float, current_a: float) -> None:
        if dt_s:
            self._time_s += dt_s
            self._cells.warmth_k = self._site.warmth_k(self._time_s)
            if self._balancer:
                self._balancing_a = self._balancer.currents_a(self.voltages_v)
        self._cells.step(dt_s, current_a, self._balancing_a)
        self.current_a = current_a

    def voltage_after(self, dt_s: float, current_a: float) -> float:
        """The `pack_v` that such a step would leave, with the balancer's latest currents spread over all cells."""
        balancing_a = 0.0 if self._balancing_a is None else sum(self._balancing_a.tolist()) / len(self._balancing_a)
        return self._cells.voltage_after(dt_s, current_a + balancing_a) - self._all_joints_ohm * current_a

    @property
    def voltages_v(self) -> Floats:
        return self._cells.voltages_v - self._joints_ohm * self.current_a

    @property
    def pack_v(self) -> float:
        return sum(self.voltages_v.tolist())  # quicker than NumPy on so short an array

    @property
    def temperatures_c(self) -> Floats:
        return self._cells.temperatures_c

    @property
    def soc(self) -> Floats:
        return self._cells.soc
