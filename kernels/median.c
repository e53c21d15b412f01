#include "pack_internal.h"

/* Hoare's selection. */
double bms_median(double *values, int count)
{
    int middle = count / 2;
    for (int left = 0, right = count - 1; left < right;) {
        double pivot = values[middle];
        int i = left, j = right;
        while (i <= j) {
            while (values[i] < pivot)
                i++;
            while (values[j] > pivot)
                j--;
            if (i <= j) {
                double swapped = values[i];
                values[i++] = values[j];
                values[j--] = swapped;
            }
        }
        left = j < middle ? i : left;
        right = middle < i ? j : right;
    }
    return values[middle];
}
