/* Runs the kernels that examples/monitor.c leaves out: the simulator, replay, and the window's side of a health fit.
 * Writes every result as doubles, for check_arm.py to compare. */
#include "pack_setup.h"
#include "port.h"

enum { ROWS = 1500, BLOCKS = (PACK_CELLS + BMS_LANES - 1) / BMS_LANES };

static bms_shared shared;
static bms_block blocks[BLOCKS];
static bms_estimate estimate, estimates[ROWS];
static bms_cell_estimates cell_estimates[BLOCKS];
static bms_cell_detector cell_detectors[PACK_CELLS];
static bms_fault_slot fault_slots[1 + PACK_CELLS];
static bms_fault_log fault_log;
static bms_window window;
static bms_window_reading readings[BMS_WINDOW_ROWS * PACK_CELLS];
static bms_pack pack = {&pack_setup, &shared, blocks,   &estimate, cell_estimates, cell_detectors, fault_slots,
                        &fault_log,  &window, readings, 0};
static double dt_s[ROWS], current_a[ROWS], pack_v[ROWS], surface_c[ROWS], voltages_v[ROWS][PACK_CELLS];

static void simulate(void)
{
    const bms_model *model = &pack_setup.model;
    static bms_cell cells[PACK_CELLS];
    for (int cell = 0; cell < PACK_CELLS; cell++) {
        cells[cell] = (bms_cell){
            .balance = model->fresh, .soc = 0.9, .surface_c = 25.0, .resistance_scale = 1.0, .condition = {1, 1, 1, 1}};
        cells[cell].balance.lithium_ah *= 0.97 - 0.001 * cell;
        bms_balance_solve(model, &cells[cell].balance);
    }
    bms_cell alone = cells[0];
    for (int row = 0; row < ROWS; row++) {
        dt_s[row] = 5.0;
        current_a[row] = model->fresh.capacity_ah * (row / 20 % 3) * 0.3;
        bms_cells_step(model, cells, PACK_CELLS, dt_s[row], current_a[row], 25.0);
        surface_c[row] = cells[0].surface_c;
        for (int cell = 0; cell < PACK_CELLS; cell++)
            pack_v[row] += voltages_v[row][cell] = cells[cell].voltage_v;
    }
    static double results[3][ROWS];
    bms_cell_simulate(model, &alone, ROWS, dt_s, current_a, surface_c, results[0], results[1], results[2]);
    port_write(voltages_v, sizeof voltages_v);
    port_write(results, sizeof results);
}

static void take_window(void)
{
    static bms_window_work work;
    static bms_normal normals[PACK_CELLS];
    static bms_amounts electrodes[PACK_CELLS], lithium[PACK_CELLS];
    static bms_finding findings[PACK_CELLS];
    bms_pack_online_amounts(&pack, electrodes, lithium);
    for (int cell = 0; cell < PACK_CELLS; cell++) {
        double theta_p = blocks[cell / BMS_LANES].soc.state[BMS_THETA_P][cell % BMS_LANES];
        const double unknowns[BMS_FIT_UNKNOWNS] = {1.0, 1.0, 1.0, [BMS_FIT_THETA_P] = theta_p};
        bms_window_take(&pack_setup.model, &pack_setup.tuning, window.rows, window.row_count, readings + cell,
                        PACK_CELLS, &work);
        bms_window_linearise(&pack_setup.model, &pack_setup.tuning, unknowns, &work);
        bms_window_weigh(&work, 1.0, 1.0, &normals[cell]);
        findings[cell] = (bms_finding){electrodes[cell], electrodes[cell], 1.0, 0.5, theta_p, 1e-4, 0.0};
    }
    bms_pack_adopt(&pack, findings, &window.rows[window.row_count - 1]);
    port_write(normals, sizeof normals);
    port_write(electrodes, sizeof electrodes);
    port_write(lithium, sizeof lithium);
    port_write(&estimate, sizeof estimate);
}

int main(void)
{
    simulate();
    bms_pack_reset(&pack, 0.9);
    bms_log log = {ROWS, 1, dt_s, current_a, pack_v, voltages_v[0], surface_c};
    for (int row = 0; row < ROWS;)
        row = bms_pack_run(&pack, &log, row, estimates);
    port_write(estimates, sizeof estimates);
    if (window.row_count == 0)
        return 1;
    take_window();
    bms_pack_clear_faults(&pack);
    bms_pack_wake(&pack);
    port_write(&estimate, sizeof estimate);
    return 0;
}
