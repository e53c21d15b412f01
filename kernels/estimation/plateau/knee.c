/* Recognises a full charge on a flat curve: the highest cell, without its drop, has risen off the plateau in little
 * charge. That needs no taper and no particular end voltage, and a cloud only lowers the voltage. */
#include "estimation/plateau/plateau_internal.h"

int bms_knee_step(bms_knee *knee, const bms_plateau_tuning *tuning, const bms_count *count, double time_s,
                  double soc_moved, double charge_c, double top_v, double drop_v)
{
    double dt_s = time_s - knee->heard_at_s;
    if (knee->top_v == 0.0) {
        knee->top_v = knee->earlier_top_v = knee->base_v = top_v;
        dt_s = 0.0;
        /* A pack that is found full may be under load a moment later. With no count to lose, one reading will do. */
        knee->held_s = count->soc_variance > square(tuning->lost_error) ? tuning->knee_hold_s : 0.0;
    }
    /* One reading alone may be a glitch. */
    knee->top_v += smaller(dt_s / tuning->knee_smoothing_s, 1.0) * (smaller(top_v, knee->earlier_top_v) - knee->top_v);
    knee->earlier_top_v = top_v;
    knee->heard_at_s = time_s;
    knee->base_v += smaller(fabs(soc_moved) / tuning->knee_rise_throughput, 1.0) * (knee->top_v - knee->base_v);
    knee->room = smaller(knee->room + larger(-soc_moved, 0.0) + tuning->knee_staleness_per_s * dt_s, 1.0);

    int surprising =
        1.0 - 2.0 * tuning->knee_width - count->soc > tuning->knee_expected_errors * sqrt(count->soc_variance);
    double drop_error = tuning->knee_drop_error + tuning->drop_error * sqrt(count->drop_variance);
    double height_v =
        knee->top_v - tuning->plateau_v - fabs(drop_v) * drop_error * (surprising ? tuning->knee_surprise_factor : 1.0);
    int steep = knee->top_v - knee->base_v > tuning->knee_rise_v ||
                height_v - fabs(drop_v) > tuning->knee_plain_height * tuning->knee_height_v;
    knee->held_s = height_v > tuning->knee_height_v && (steep || knee->full > 0.0) ? knee->held_s + dt_s : 0.0;
    if (knee->top_v - tuning->plateau_v < tuning->knee_full_height * tuning->knee_height_v)
        knee->full = 0.0;

    double room = room_at(tuning, knee->top_v), least = tuning->knee_least_error;
    int held = knee->held_s >= tuning->knee_hold_s;
    if (knee->filling_s == 0.0 && !(held && room + least <= tuning->knee_progress * (knee->room + least)))
        return 0;
    knee->room = held ? smaller(knee->room, room) : knee->room;
    knee->full = knee->filling_s == 0.0 ? 1.0 : knee->full;
    knee->filling_s += larger(dt_s, 1e-3);
    if (charge_c > tuning->knee_tail_c && knee->full > 0.0 && knee->filling_s < tuning->knee_longest_s)
        return 0;
    knee->filling_s = 0.0;
    return 1;
}
