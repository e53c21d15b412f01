/* Approximate weighted total least squares (Plett 2011) for a slope near 1: an electrode's capacity over its file's,
 * from counted charge against estimated stoichiometry (Lopetegi et al. 2024, section 3.2). */
#ifndef BMS_AWTLS_H
#define BMS_AWTLS_H

typedef struct {
    double sums[6]; /* xx, xy and yy over the variance of y, then the same over the variance of x */
    double scale;   /* on y, which makes the two variances alike as the approximation needs */
    double pairs;   /* how many count after forgetting */
    double slope, variance;
    double misfit; /* the merit for each degree of freedom; well above 1 means that the variances are too small */
    double anchor_theta, anchor_variance;          /* where the open window began; a variance of 0 means nowhere yet */
    double charge, charge_variance;                /* counted since then, over the file's capacity */
    double turn_theta, turn_variance, turn_charge; /* the observable point that lay furthest from the anchor */
} bms_awtls;

/* Starts from a slope of 1 with this standard deviation. */
void bms_awtls_reset(bms_awtls *fit, double error);

/* Adds the pair y = slope * x, after multiplying the weight of the earlier ones by `kept`. */
void bms_awtls_add(bms_awtls *fit, double x, double x_variance, double y, double y_variance, double kept);

/* Follows an electrode: `charge` has gone into it since the last call, and it is now at `theta`. A window closes once
 * it is wide enough and `theta` is observable. Returns whether one did. */
int bms_awtls_follow(bms_awtls *fit, double charge, double charge_variance, double theta, double theta_variance);

#endif
