/* The kernels without Python or a heap: readings in, estimates and faults out. See docs/methods/arm.md. */
#include "pack_setup.h" /* from tools/write_setup.py */
#include "port.h"

#include <math.h>

enum { BLOCKS = (PACK_CELLS + BMS_LANES - 1) / BMS_LANES };

/* NaN is a missing value. */
static struct {
    double dt_s, current_a, pack_v, voltages_v[PACK_CELLS], temperatures_c[PACK_CELLS];
} reading;

static bms_shared shared;
static bms_block blocks[BLOCKS];
static bms_estimate estimate;
static bms_cell_estimates cell_estimates[BLOCKS];
static bms_cell_detector cell_detectors[PACK_CELLS];
static bms_fault_slot fault_slots[1 + PACK_CELLS];
static bms_fault_log fault_log;

/* No window, since Python schedules its fit and combines the results. */
static bms_pack pack = {
    .setup = &pack_setup,
    .shared = &shared,
    .blocks = blocks,
    .estimate = &estimate,
    .cell_estimates = cell_estimates,
    .cell_detectors = cell_detectors,
    .fault_slots = fault_slots,
    .fault_log = &fault_log,
};

/* All as doubles: the estimates, the number of fault events, and five for each event. */
static void publish(void)
{
    double events = fault_log.count;
    port_write(&estimate, sizeof estimate);
    port_write(cell_estimates, sizeof cell_estimates);
    port_write(&events, sizeof events);
    for (int index = 0; index < fault_log.count; index++) {
        const bms_fault_event *event = &fault_log.events[index];
        double fields[] = {event->time_s, event->fault, event->cell, event->raised, event->evidence};
        port_write(fields, sizeof fields);
    }
    fault_log.count = 0;
}

int main(void)
{
    bms_pack_reset(&pack, NAN);
    shared.life_cycles = shared.life_cycles_lo = shared.life_cycles_hi = NAN; /* no forecast without the fit */
    while (port_read(&reading, sizeof reading)) {
        if (!(isfinite(reading.dt_s) && reading.dt_s >= 0.0))
            return 1; /* the one input that the kernels do not check */
        bms_inputs inputs = {
            .board_soc = NAN,
            .dt_s = reading.dt_s,
            .current_a = reading.current_a,
            .pack_v = reading.pack_v,
            .voltages_v = reading.voltages_v,
            .temperatures_c = reading.temperatures_c,
            .thermometers = PACK_CELLS,
            .voltage_currents_a = &reading.current_a,
        };
        bms_pack_step(&pack, &inputs);
        publish();
    }
    return 0;
}
