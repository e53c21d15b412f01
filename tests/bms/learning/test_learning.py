"""From use to a learnt cell, and back."""

import math
import shutil

import numpy as np
import pytest
from made_logs import drive, made_log, save
from msgspec.structs import replace
from running import bms as command

import bms
from bms.cell.load import load_cell
from bms.estimation.spec import EstimatorSpec
from bms.learning.child import Child
from bms.learning.collector import Collector
from bms.learning.folder import Folder
from bms.learning.learner import Learner
from bms.learning.memory import MOST_STRETCHES, Memory
from bms.learning.physical import objection
from bms.learning.task import Task
from bms.loop.cycle import estimate_tick
from bms.loop.ticks import Assembler
from bms.safety.faults import FAULTS
from bms.storage.recording import Recorder, Recording
from hal.interface import Quantity, Sample

BASE = load_cell("generic-nmc", 5.0)
TRUE = replace(BASE, ohmic=replace(BASE.ohmic, resistance_ohm=tuple(2 * ohm for ohm in BASE.ohmic.resistance_ohm)))
CELL = "--cell", "generic-nmc", "--capacity", 5
BITS = {fault.name: 1 << fault.bit for fault in FAULTS}


@pytest.fixture(scope="module")
def learnt(tmp_path_factory):
    folder = tmp_path_factory.mktemp("learnt")
    log = save(folder / "log.csv", made_log(TRUE, 0.95, drive(1500, 0.9), step_s=2.0)[0])
    assert command("replay", log, *CELL, "--state", folder / "state") == 0
    return folder


@pytest.fixture
def state(learnt, tmp_path):
    (tmp_path / "pack.toml").write_text('version = 1\ncell = "generic-nmc"\ncapacity_ah = 5\nseries = 1\n')
    return shutil.copytree(learnt / "state", tmp_path / "state")


def use(collector, hours, soc=0.5, bits=0):
    for _ in range(60 * hours):
        collector.add(60.0, 1.0, 3.7, 25.0, soc, bits)


def test_a_replay_learns_the_resistance_and_keeps_the_protection(state, learnt, capsys):
    cell = load_cell(state / "cell.toml")
    assert np.mean(cell.ohmic.resistance_ohm) > 1.5 * np.mean(BASE.ohmic.resistance_ohm)
    assert (cell.rated_ah, cell.v_min, cell.v_max) == (BASE.rated_ah, BASE.v_min, BASE.v_max)
    assert cell.error.resistance == BASE.error.resistance
    assert command("cell", "--state", state) == 0
    assert "has been learnt from its own use" in capsys.readouterr().out
    assert command("report", learnt / "log.csv", *CELL, "--state", state, "--out", state / "page.html") == 0
    assert "What has been learnt" in (state / "page.html").read_text()


def test_another_process_refuses_a_cell_that_is_no_better(state):
    task = Task(BASE.to_toml(), TRUE.to_toml(), Folder(state).memory().stretches, BASE.capacity_ah, False)
    outcome = Child().study(task)
    assert not outcome.cell_toml
    assert "no better" in outcome.lesson.refusal


def test_going_back_moves_no_soc_and_replays_exactly(state):
    assembler, results = Assembler(1, 5.0, 60.0), []
    with bms.Runtime(state.parent / "pack.toml", state) as runtime:
        assert "learnt" in runtime.estimator.cell.name
        recorder = Recorder(state / "run.rec", runtime.starting_spec, runtime.estimator)
        for time_s in range(40):
            if time_s == 30:
                assert command("cell", "--state", state, "--back") == 0
            assembler.add([Sample(time_s, Quantity.CURRENT_A, (0.0,)), Sample(time_s, Quantity.CELLS_V, (3.55,))])
            results.append(runtime.advance(assembler.tick(time_s)))
            recorder.consume(results[-1])
        recorder.close()
        assert runtime.estimator.cell.name == BASE.name
    assert not (state / "cell.toml").exists()
    before, after = results[29].estimate, results[30].estimate
    assert after.soc_shown == pytest.approx(before.soc_shown, abs=0.002)
    assert after.discharge_limit_a > 0.5 * before.discharge_limit_a > 0
    recording = Recording(state / "run.rec")
    estimator = recording.estimator()
    replayed = [estimate_tick(estimator, tick).doubles for tick in recording.ticks()]
    assert replayed == [result.estimate.doubles for result in results]


def test_learning_can_be_turned_off(state):
    pack = state.parent / "pack.toml"
    pack.write_text(pack.read_text() + "learning = false\n")
    with bms.Runtime(pack, state) as runtime:
        assert runtime.estimator.cell.name == BASE.name


def test_a_damaged_store_loses_nothing_else(state):
    (state / "use").write_bytes((state / "use").read_bytes()[:-9])
    assert Folder(state).memory() is None
    assert "as learnt" in Learner(state, EstimatorSpec(BASE.to_toml())).spec.cell_toml


def test_the_owners_cell_wins(state):
    edited = EstimatorSpec(replace(BASE, v_min=3.1).to_toml())
    assert Learner(state, edited).spec == edited
    (state / "cell.toml").write_text(TRUE.to_toml())
    assert not Learner(state, edited).enabled


def test_the_store_is_bounded_and_keeps_what_is_rare():
    collector = Collector(BASE, memory := Memory("nmc", 5.0))
    for soc in [0.05] + [0.5] * 20:
        use(collector, 2, soc)
        collector.cut()
    assert len(memory.stretches) == MOST_STRETCHES
    assert {situation[0] for situation in memory.situations} == {0, 5}
    assert memory.stretches[0].moved_ah == pytest.approx(2.0, rel=0.02)


def test_faulty_use_is_not_kept_nor_that_before_a_short():
    collector = Collector(BASE, memory := Memory("nmc", 5.0))
    use(collector, 2, bits=BITS["open_wire"])
    collector.cut()
    assert not memory.stretches
    use(collector, 2)
    collector.add(math.inf, 0.0, 3.7, 25.0, 0.5, 0)
    assert memory.stretches
    use(collector, 2, bits=BITS["internal_short"])
    collector.cut()
    assert not memory.stretches


def test_a_cell_must_be_physical_and_loosen_no_trusted_limit():
    easier = replace(BASE, negative=replace(BASE.negative, exchange_a=10 * BASE.negative.exchange_a))
    assert not objection(easier, BASE, limits_trust_model=False)
    assert "plating" in objection(easier, BASE, limits_trust_model=True)
    assert "capacity" in objection(BASE.worn(0.5, 0.5, 0.5), BASE, limits_trust_model=False)
    assert "curve" in objection(load_cell("generic-lfp", 5.0), BASE, limits_trust_model=False)
