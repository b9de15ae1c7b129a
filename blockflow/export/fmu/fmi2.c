
/* The functions of FMI 2.0 for co-simulation. */

#include "fmi2Functions.h"

typedef fmi2ValueReference Reference;

typedef struct {
    fmi2ComponentEnvironment environment;
    fmi2CallbackLogger log;
} Host;

#include "fmu_instance.h"

/* The logger takes a format, in which '%' and '#' stand for themselves only when doubled. */
static void host_log(const Host *host, const char *name, Outcome outcome, const char *message)
{
    const char *const category = outcome == WARNING ? "logStatusWarning" : "logStatusError";
    char format[4096];
    size_t length = 0;
    for (; *message && length + 2 < sizeof format; ++message) {
        if (*message == '%' || *message == '#') format[length++] = *message;
        format[length++] = *message;
    }
    format[length] = '\0';
    if (host->log) host->log(host->environment, name, (fmi2Status)outcome, category, format);
}

const char *fmi2GetTypesPlatform(void)
{
    return fmi2TypesPlatform;
}

const char *fmi2GetVersion(void)
{
    return fmi2Version;
}

/* Only warnings and errors are logged, and those always are. */
fmi2Status fmi2SetDebugLogging(fmi2Component instance, fmi2Boolean on, size_t count,
                               const fmi2String categories[])
{
    (void)on, (void)count, (void)categories;
    return instance ? fmi2OK : fmi2Error;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String token,
                              fmi2String resources, const fmi2CallbackFunctions *callbacks,
                              fmi2Boolean visible, fmi2Boolean logging)
{
    (void)resources, (void)visible, (void)logging;
    if (!callbacks) return NULL;
    const Host host = {callbacks->componentEnvironment, callbacks->logger};
    if (type == fmi2CoSimulation) return instantiate(&host, name, token);
    host_log(&host, name ? name : "", FAILURE, "This FMU is for co-simulation only.");
    return NULL;
}

void fmi2FreeInstance(fmi2Component instance)
{
    free(instance);
}

fmi2Status fmi2SetupExperiment(fmi2Component instance, fmi2Boolean has_tolerance,
                               fmi2Real tolerance, fmi2Real start_time, fmi2Boolean has_stop_time,
                               fmi2Real stop_time)
{
    (void)has_tolerance, (void)tolerance, (void)has_stop_time, (void)stop_time;
    return (fmi2Status)set_start_time(instance, start_time);
}

fmi2Status fmi2EnterInitializationMode(fmi2Component instance)
{
    return (fmi2Status)change_mode(instance, INSTANTIATED, INITIALIZING);
}

fmi2Status fmi2ExitInitializationMode(fmi2Component instance)
{
    return (fmi2Status)change_mode(instance, INITIALIZING, STEPPING);
}

/* A stop condition discards the rest of the step, and shows in fmi2GetBooleanStatus. */
fmi2Status fmi2DoStep(fmi2Component instance, fmi2Real from, fmi2Real length,
                      fmi2Boolean never_back)
{
    const Outcome outcome = advance(instance, from, length);
    (void)never_back;
    if (outcome == SUCCESS && ((Instance *)instance)->simulation.stopped) return fmi2Discard;
    return (fmi2Status)outcome;
}

fmi2Status fmi2GetRealStatus(fmi2Component instance, const fmi2StatusKind kind, fmi2Real *value)
{
    if (!instance || kind != fmi2LastSuccessfulTime) return fmi2Discard;
    *value = ((Instance *)instance)->simulation.values.time;
    return fmi2OK;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component instance, const fmi2StatusKind kind,
                                fmi2Boolean *value)
{
    if (!instance || kind != fmi2Terminated) return fmi2Discard;
    *value = ((Instance *)instance)->simulation.stopped;
    return fmi2OK;
}

fmi2Status fmi2Terminate(fmi2Component instance)
{
    return (fmi2Status)change_mode(instance, RUNNING, TERMINATED);
}

fmi2Status fmi2Reset(fmi2Component instance)
{
    return (fmi2Status)reset(instance);
}

fmi2Status fmi2GetReal(fmi2Component instance, const fmi2ValueReference references[], size_t count,
                       fmi2Real values[])
{
    return (fmi2Status)get_values(instance, references, count, values, count);
}

fmi2Status fmi2SetReal(fmi2Component instance, const fmi2ValueReference references[], size_t count,
                       const fmi2Real values[])
{
    return (fmi2Status)set_values(instance, references, count, values, count);
}

fmi2Status fmi2GetFMUstate(fmi2Component instance, fmi2FMUstate *state)
{
    return (fmi2Status)get_state(instance, state);
}

fmi2Status fmi2SetFMUstate(fmi2Component instance, fmi2FMUstate state)
{
    return (fmi2Status)set_state(instance, state);
}

fmi2Status fmi2FreeFMUstate(fmi2Component instance, fmi2FMUstate *state)
{
    (void)instance;
    return (fmi2Status)free_state(state);
}

fmi2Status fmi2SerializedFMUstateSize(fmi2Component instance, fmi2FMUstate state, size_t *size)
{
    (void)instance, (void)state;
    *size = sizeof(Simulation);
    return fmi2OK;
}

fmi2Status fmi2SerializeFMUstate(fmi2Component instance, fmi2FMUstate state, fmi2Byte bytes[],
                                 size_t size)
{
    return (fmi2Status)serialize(instance, state, bytes, size);
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component instance, const fmi2Byte bytes[], size_t size,
                                   fmi2FMUstate *state)
{
    return (fmi2Status)deserialize(instance, bytes, size, state);
}

/* The standard asks for every function, also those that this FMU has no use for. */

$unsupported
