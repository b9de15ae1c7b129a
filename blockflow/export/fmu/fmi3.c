
/* The functions of FMI 3.0 for co-simulation. */

#include "fmi3Functions.h"

typedef fmi3ValueReference Reference;

typedef struct {
    fmi3InstanceEnvironment environment;
    fmi3LogMessageCallback log;
    bool uses_events;
} Host;

#include "fmu_instance.h"

static void host_log(const Host *host, const char *name, Outcome outcome, const char *message)
{
    const char *const category = outcome == WARNING ? "logStatusWarning" : "logStatusError";
    (void)name;
    if (host->log) host->log(host->environment, (fmi3Status)outcome, category, message);
}

const char *fmi3GetVersion(void)
{
    return fmi3Version;
}

/* Only warnings and errors are logged, and those always are. */
fmi3Status fmi3SetDebugLogging(fmi3Instance instance, fmi3Boolean on, size_t count,
                               const fmi3String categories[])
{
    (void)on, (void)count, (void)categories;
    return instance ? fmi3OK : fmi3Error;
}

fmi3Instance fmi3InstantiateCoSimulation(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
    fmi3Boolean logging, fmi3Boolean uses_events, fmi3Boolean may_return_early,
    const fmi3ValueReference intermediates[], size_t intermediate_count,
    fmi3InstanceEnvironment environment, fmi3LogMessageCallback logger,
    fmi3IntermediateUpdateCallback update)
{
    const Host host = {environment, logger, uses_events};
    (void)resources, (void)visible, (void)logging, (void)may_return_early;
    (void)intermediates, (void)intermediate_count, (void)update;
    return instantiate(&host, name, token);
}

void fmi3FreeInstance(fmi3Instance instance)
{
    free(instance);
}

fmi3Status fmi3EnterInitializationMode(fmi3Instance instance, fmi3Boolean has_tolerance,
                                       fmi3Float64 tolerance, fmi3Float64 start_time,
                                       fmi3Boolean has_stop_time, fmi3Float64 stop_time)
{
    const Outcome outcome = set_start_time(instance, start_time);
    (void)has_tolerance, (void)tolerance, (void)has_stop_time, (void)stop_time;
    if (outcome != FAILURE) change_mode(instance, INSTANTIATED, INITIALIZING);
    return (fmi3Status)outcome;
}

fmi3Status fmi3ExitInitializationMode(fmi3Instance instance)
{
    const bool uses_events = instance && ((Instance *)instance)->host.uses_events;
    return (fmi3Status)change_mode(instance, INITIALIZING, uses_events ? AT_EVENT : STEPPING);
}

fmi3Status fmi3EnterEventMode(fmi3Instance instance)
{
    if (change_mode(instance, STEPPING, AT_EVENT) != SUCCESS) return fmi3Error;
    ((Instance *)instance)->simulation.inputs_given = true;
    return fmi3OK;
}

/* An event only lets the importer set the inputs of a tick and read its outputs. */
fmi3Status fmi3UpdateDiscreteStates(fmi3Instance instance, fmi3Boolean *again,
                                    fmi3Boolean *terminate, fmi3Boolean *nominals_changed,
                                    fmi3Boolean *states_changed, fmi3Boolean *has_next_event,
                                    fmi3Float64 *next_event_time)
{
    if (!is_in(instance, AT_EVENT)) return fmi3Error;
    const Simulation *const simulation = &((Instance *)instance)->simulation;
    *again = *terminate = *nominals_changed = *states_changed = false;
    *has_next_event = FEEDS_THROUGH;
    *next_event_time = next_tick_time(simulation) + (simulation->at_tick ? TICK_LENGTH : 0.0);
    return fmi3OK;
}

fmi3Status fmi3EnterStepMode(fmi3Instance instance)
{
    return (fmi3Status)change_mode(instance, AT_EVENT, STEPPING);
}

fmi3Status fmi3DoStep(fmi3Instance instance, fmi3Float64 from, fmi3Float64 length,
                      fmi3Boolean never_back, fmi3Boolean *has_event, fmi3Boolean *terminate,
                      fmi3Boolean *returned_early, fmi3Float64 *reached)
{
    const Outcome outcome = advance(instance, from, length);
    const Instance *const self = instance;
    (void)never_back;
    if (!self) return fmi3Error;
    *has_event = FEEDS_THROUGH && self->host.uses_events && self->simulation.at_tick;
    *terminate = self->simulation.stopped;
    *returned_early = false;
    *reached = self->simulation.values.time;
    return (fmi3Status)outcome;
}

fmi3Status fmi3Terminate(fmi3Instance instance)
{
    return (fmi3Status)change_mode(instance, RUNNING, TERMINATED);
}

fmi3Status fmi3Reset(fmi3Instance instance)
{
    return (fmi3Status)reset(instance);
}

fmi3Status fmi3GetFloat64(fmi3Instance instance, const fmi3ValueReference references[],
                          size_t count, fmi3Float64 values[], size_t value_count)
{
    return (fmi3Status)get_values(instance, references, count, values, value_count);
}

fmi3Status fmi3SetFloat64(fmi3Instance instance, const fmi3ValueReference references[],
                          size_t count, const fmi3Float64 values[], size_t value_count)
{
    return (fmi3Status)set_values(instance, references, count, values, value_count);
}

fmi3Status fmi3GetFMUState(fmi3Instance instance, fmi3FMUState *state)
{
    return (fmi3Status)get_state(instance, state);
}

fmi3Status fmi3SetFMUState(fmi3Instance instance, fmi3FMUState state)
{
    return (fmi3Status)set_state(instance, state);
}

fmi3Status fmi3FreeFMUState(fmi3Instance instance, fmi3FMUState *state)
{
    (void)instance;
    return (fmi3Status)free_state(state);
}

fmi3Status fmi3SerializedFMUStateSize(fmi3Instance instance, fmi3FMUState state, size_t *size)
{
    (void)instance, (void)state;
    *size = sizeof(Simulation);
    return fmi3OK;
}

fmi3Status fmi3SerializeFMUState(fmi3Instance instance, fmi3FMUState state, fmi3Byte bytes[],
                                 size_t size)
{
    return (fmi3Status)serialize(instance, state, bytes, size);
}

fmi3Status fmi3DeserializeFMUState(fmi3Instance instance, const fmi3Byte bytes[], size_t size,
                                   fmi3FMUState *state)
{
    return (fmi3Status)deserialize(instance, bytes, size, state);
}

/* The standard asks for every function, also those that this FMU has no use for. */

$unsupported
