"""`bms plant` and `bms run` as two processes on a SocketCAN interface, which is taken down and up in the middle.

python -m tools.checks.socketcan_trial INTERFACE    As root, on a vcan interface that nothing else uses.
"""

import argparse
import subprocess
import sys
import time

import can
import cantools

BMS = [sys.executable, "-m", "bms"]
PATIENCE_S = 240  # an emulated processor is slow to start Python
PLANT_SOC_PCT = 80


def next_soc(interface, database):
    """The first estimate that a new listener hears."""
    deadline_s = time.monotonic() + PATIENCE_S
    message = database.get_message_by_name("BmsCharge")
    with can.Bus(interface, "socketcan", can_filters=[{"can_id": message.frame_id, "can_mask": 0x7FF}]) as bus:
        while frame := bus.recv(max(deadline_s - time.monotonic(), 0.0)):
            values = message.decode(frame.data)
            if isinstance(values["soc_pct"], float):
                return values
    sys.exit(f"no estimate on {interface} within {PATIENCE_S} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("interface")
    interface = parser.parse_args().interface
    database = cantools.database.load_string(subprocess.check_output([*BMS, "dbc"], text=True))

    def set_link(state):
        subprocess.run(["ip", "link", "set", interface, state], check=True)

    set_link("up")
    flags = ["bench-can", "--can", f"socketcan:{interface}"]
    processes = [subprocess.Popen([*BMS, verb, *flags], stdout=subprocess.DEVNULL) for verb in ("plant", "run")]
    try:
        before = next_soc(interface, database)
        set_link("down")
        time.sleep(3)
        set_link("up")
        after = next_soc(interface, database)
    finally:
        for process in processes:
            process.terminate()
    codes = [process.wait(60) for process in processes]
    print(f"SOC {before['soc_pct']:.1f} %, and {after['soc_pct']:.1f} % after the link came back; exit codes {codes}")
    inside = all(values["soc_lo_pct"] <= PLANT_SOC_PCT <= values["soc_hi_pct"] for values in (before, after))
    sys.exit(any(codes) or not inside)


if __name__ == "__main__":
    main()
