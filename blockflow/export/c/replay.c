
$about

#include "$prefix.h"

#include <math.h>
#include <stdio.h>

/* The largest error that passes, as a share of an output's scale. */
#ifndef TOLERANCE
#define TOLERANCE $tolerance
#endif

#define TICKS $ticks
#define INPUTS $inputs
#define OUTPUTS $outputs

/* For each tick, its inputs and then the outputs that the simulation gave. */
static const double recording[TICKS][INPUTS + OUTPUTS] = {
$rows
};

static const struct {
    const char *name;
    double scale;
} columns[OUTPUTS] = {
$columns
};

int main(void)
{
    static ${prefix}_state state;
    static ${prefix}_parameters parameters;
    static ${prefix}_inputs inputs;
    static ${prefix}_outputs outputs;
    static double found[OUTPUTS];
    double largest = 0.0;

    ${prefix}_init(&state, &parameters);
    for (long tick = 0; tick < TICKS; ++tick) {
        const double *const row = recording[tick];
$feeding
        const ${prefix}_status status = ${prefix}_step(&state, &parameters, &inputs, &outputs);
        if (status > ${PREFIX}_STOPPED) {
            printf("FAILED at tick %ld: %s\n", tick, ${prefix}_status_text(status));
            return 1;
        }
$reading
        for (long i = 0; i < OUTPUTS; ++i) {
            const double error = fabs(found[i] - row[INPUTS + i]) / columns[i].scale;
            if (error > TOLERANCE) {
                printf("FAILED at tick %ld: %s is %.17g, and the simulation gave %.17g\n",
                       tick, columns[i].name, found[i], row[INPUTS + i]);
                return 1;
            }
            largest = fmax(largest, error);
        }
    }
    printf("$prefix: %ld ticks match; the largest relative error is %.3g\n", (long)TICKS, largest);
    return 0;
}
