/* Chooses the health that is published for a cell. */
#include "pack_terms.h"

static bms_balance electrode_method(const bms_model *model, const bms_block *block, int cell)
{
    bms_balance balance = {.negative_ah = model->fresh.negative_ah * block->negative[cell].slope,
                           .positive_ah = model->fresh.positive_ah * block->positive[cell].slope};
    balance.lithium_ah = block->electrodes.state[BMS_THETA_N][cell] * balance.negative_ah +
                         block->electrodes.state[BMS_THETA_P][cell] * balance.positive_ah;
    return balance;
}

void bms_health_refresh(const bms_setup *setup, bms_block *block, int cell)
{
    const bms_model *model = &setup->model;
    bms_spkf_refresh(&block->soc, cell, model);
    bms_spkf_refresh(&block->electrodes, cell, model);
    bms_wear wear = bms_spkf_wear(&block->soc, cell, model);
    bms_balance balance = wear.balance;

    block->believed.capacity_ah[cell] = balance.capacity_ah;
    block->believed.negative_ah[cell] = balance.negative_ah;
    block->believed.positive_ah[cell] = balance.positive_ah;
    block->believed.theta_n_empty[cell] = balance.theta_n_empty;
    block->believed.theta_p_full[cell] = balance.theta_p_full;

    if (setup->method == BMS_INTERCONNECTED_SPKF) {
        balance = electrode_method(model, block, cell);
        bms_balance_solve(model, &balance);
    } else if (setup->method == BMS_LITHIUM_EKF) {
        balance = model->fresh;
        balance.lithium_ah *= block->lithium.state[BMS_LITHIUM_AMOUNT][cell];
        bms_balance_solve(model, &balance);
    }
    block->health.capacity_ah[cell] = balance.capacity_ah;
    block->health.negative_ah[cell] = balance.negative_ah;
    block->health.positive_ah[cell] = balance.positive_ah;
    block->health.lithium_ah[cell] = balance.lithium_ah;
}
