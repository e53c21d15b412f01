/* Packed samples: each is this head and then `count` doubles. hal/packed.py is the Python side. */
#pragma once
#include <stddef.h>

enum { HAL_CURRENT, HAL_PACK_V, HAL_CELLS, HAL_TEMPERATURES, HAL_QUANTITIES }; /* in the order of `Quantity` */
enum { HAL_BOARD_SOC = HAL_QUANTITIES };                                      /* and then of `Reported` */

typedef struct {
    double time_s;
    int quantity, first, count, unused;
    double values[];
} hal_sample;

size_t hal_sample_bytes(const hal_sample *sample);

/* The bytes that come before the first sample that is later than `now_s`. */
size_t hal_samples_until(const void *samples, size_t bytes, double now_s);
