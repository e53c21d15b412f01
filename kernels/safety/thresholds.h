/* The tunables of the safety path. The owner's protection levels and each fault's debounce are settings instead, in
 * `bms_protection`, and diagnosis/diagnosis.h has the comparisons' own. Errors are standard deviations. */
#ifndef BMS_THRESHOLDS_H
#define BMS_THRESHOLDS_H

/* current_sensor.c */
#define LONGEST_PAIR_S 40.0  /* readings further apart make no step; slow boards send one in 36 s */
#define LONGEST_STEP_S 120.0 /* from one steady current to the next */
#define LEAST_STEP_C 0.04    /* C-rate; a smaller step of current is mostly noise */
#define STEADY_SHARE 0.25    /* of a step; a current that last moved by less has been seen by the cells' readings too */
#define LEAST_ANSWER 0.2     /* of the expected drop; a step that the voltage answers less says nothing of the sign */
#define LEAST_ANSWER_V 0.002 /* likewise, for a board's resolution */
#define REVERSED_STEPS 5.0   /* the count of wrong-way steps that shows a reversed sign, and the most that is kept */
#define GOOD_STEP_CREDIT 2.0 /* wrong-way steps that one right step cancels */
#define GOOD_STEPS 24.0      /* the most credit, which is needed since a relaxing voltage can also go the wrong way */
#define STEP_V 0.02          /* a jump of every cell at once, which only a change of current makes */
#define STUCK_STEPS 5.0      /* such jumps, to and fro, under a current that reads the same; twice as many are kept */
#define STUCK_FADE_S 300.0   /* in which one of them is forgotten */
#define UNDONE_SHARE 0.3     /* of a jump; if the next reading is back to within this, it was a glitch or a pulse */
#define OPEN_SWITCH_C 0.1    /* C-rate; the charge limit behind an open switch, which is well above the dead band */
#define DEAD_BAND_C 0.02     /* C-rate; a board may read any smaller current as none */
#define KNEE_SOC 0.1         /* this near an end of the curve, such a current can move the voltage far */
#define UNMISTAKABLE_V 1.0   /* a leap of current that should move a cell this far never flowed, */
#define UNANSWERED_SHARE 0.1 /* if it moved by less than this share */
#define REVERSED_SOC_ERROR 0.3 /* of a count that has run the wrong way for an unknown time */

/* plausibility.c: the voltages */
#define LEAST_V_SHARE 0.5   /* of the lower voltage limit; no cell in service reads less, */
#define MOST_OVER_V 0.7     /* or more than this above the upper one */
#define STUCK_DROP_V 0.03   /* a reading that does not follow this much change of load is stuck */
#define JUMP_V 0.2          /* no cell moves this far against the others between two readings */
#define JUMP_PER_DROP 2.0   /* times the drop and its recent change, allowed on top since cells are read in turn */
#define JUMP_MISMATCH 0.3   /* of a jump; within it a neighbour mirrors the jump, or the pack's voltage confirms it */
#define IN_LINE_SHARE 0.5   /* of JUMP_V; a jump to this near the other cells is a fault's end */
#define UNREST_S 20.0       /* for which a change of load may still set the readings apart */
#define ALARM_S 10.0        /* a cell's collapse this soon after a leap of temperature belongs to it */
#define JUST_LOST_STEPS 1.5 /* ticks; a neighbour heard this lately was lost in the same collapse */

/* plausibility.c: the cells' sum against the pack's voltage */
#define SUM_TOLERANCE 0.005       /* of the pack's voltage, for the two sensors' gains */
#define LEAST_SUM_TOLERANCE_V 0.3 /* for cables and rounding in a small pack */
#define SUM_TIME_S 120.0          /* over which the difference is averaged */
#define LEAST_SUM_STEP_S 0.1      /* so that a reading with no time step still counts */
#define MOST_SUM_SHARE 0.2        /* of SUM_TIME_S, so that one slow reading cannot set the average */
#define CALM_V 0.02               /* under a larger change of the drop the two are not of the same time */

/* thermometers.c */
#define LOWEST_C (-50.0)     /* degC; colder is an open thermistor */
#define HIGHEST_C 1000.0     /* degC; hotter is a mark for no reading */
#define OPEN_INPUT_C (-30.0) /* degC; what a JBD reads without a thermistor, */
#define ZERO_COUNT_C (-40.0) /* and the many that count from here */
#define JUST_FROZEN_C 100.0  /* degC; what a JK sends for just below freezing, */
#define FROZEN_C (-1.0)      /* which is this */
#define LEAP_K 15.0          /* no sensor on a sound cell moves this far between two readings, */
#define LEAP_K_PER_S 0.1     /* plus this for the time between them */
#define LASTING_LEAP_S 60.0  /* after which a leap is believed, since nothing can disprove a thermometer */

/* thermal.c */
#define HEATED_BELOW_C 15.0          /* degC; while any part of the pack is colder, a heater may be on */
#define HEATER_K_PER_S (3.0 / 60.0)  /* how fast a mat may warm the thermometer beside it, up to WARM_C */
#define HEATER_K 15.0                /* and how far above the cells */
#define WARM_C 35.0                  /* degC; below it the whole pack's warming may be the weather's */
#define HOT_C 55.0                   /* degC; below it no rise is a runaway */
#define EXCESS_K 4.0                 /* of rise that load and surroundings do not explain, which is abnormal heating */
#define SURGE_K 10.0                 /* of rise that is a runaway, */
#define SURGE_K_PER_S (6.0 / 60.0)   /* beyond this rate, which no surroundings reach */
#define AMBIENT_K_PER_S (0.3 / 60.0) /* how fast the surroundings may warm the pack */
#define UNEVEN_K_PER_S (0.05 / 60.0) /* and one part of it more than the rest */
#define HEAT_MARGIN 2.0              /* on the model's heat, since resistance and heat capacity are uncertain */
#define UNEVEN_HEAT_SHARE 0.15       /* of that heat, by which sound cells differ */
#define STUCK_K 6.0                  /* a reading that does not follow this much change in the others is stuck */

/* governor.c */
#define SOLVE_EVERY_S 0.95    /* once a second, even if the ticks jitter */
#define EASED_EVERY_S 4.95    /* for the limit that the present current eases */
#define SCAN_ROUND 48         /* solves, within which every cell has had a turn */
#define RESOLUTION 0.005      /* of the limit, at which the bisection stops */
#define RESOLUTION_FLOOR 0.05 /* of the rated current, added so that it also stops near zero */
#define BRACKET 0.01          /* of the last limit, either side; the new one is nearly always within it */
#define END_SOC 0.03       /* the voltage alone judges the last of the range, or wide bounds would bar a full charge */
#define LEAST_THETA 0.002  /* of stoichiometry, kept clear of empty and full at a particle's surface */
#define MOST_DEPLETION 0.9 /* of the electrolyte's salt, so that some is left to carry the current */
#define LEAST_ANODE_LEFT 0.5  /* of its estimate, so that wide bounds cannot stop a charge */
#define RESISTANCE_MARGIN 0.5 /* standard deviations; all of it is laid on the anode, which is already cautious */
#define HOT_TAPER_K 5.0
#define COLD_TAPER_K 5.0  /* over which the limit derates to zero, so that it does not switch on and off */
#define SOC_TAPER 0.02    /* SOC; likewise */
#define IGNORED_SHARE 0.1 /* of the limit, by which a load that obeys it may overshoot, */
#define IGNORED_C 0.03    /* plus this C-rate for the sensor's offset */

/* ride_through.c */
#define WIDE_SOC_SHARE 0.5 /* of the SOC, which is counted on where its lower bound is lower still */
#define LEAST_RIDE_S 30.0  /* for which the governor has shown its limit to be safe */
#define RESTART_S 30.0     /* taken off for each restart, whose length is not known */

/* derating.c */
#define RISE_OVERSHOOT 1.02 /* a rising limit aims at this multiple of its goal, so that it arrives */
#define RECOVERED_SHARE 0.9 /* of its goal; below it the reason given is the recovery */

#endif
