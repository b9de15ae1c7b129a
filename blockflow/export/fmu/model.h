
/* What the FMU's functions have to know of this diagram. */

#include <stdbool.h>
#include <stddef.h>

#include "$prefix.h"

#define MODEL(name) ${prefix}_##name
#define TICK_LENGTH $dt
#define LAST_SUCCESS ${PREFIX}_STOPPED
#define READS_TIME $reads_time
#define FEEDS_THROUGH $feeds_through
#define TOKEN "$token"

typedef struct {
    double time;
    MODEL(inputs) inputs;
    MODEL(outputs) outputs;
    MODEL(parameters) parameters;
} Values;

typedef struct {
    enum { TIME, INPUT, OUTPUT, PARAMETER, SEED } kind;
    size_t offset;
    size_t count;
    bool feeds_through; /* an input that reaches an output within a tick, or that output */
} Variable;

/* By value reference. */
static const Variable variables[] = {
$variables
};
