/* A mock of liblikwid. It says that each measurement took 2 s. The event `N<number>` counts that number, times the
 * setting `factor`, times 1 + the hardware thread's id. Other events count NaN, and the event `BAD` is refused. */
#include <math.h>

#include "mock.h"

static uint32_t known_threads;
static int ids[1024];
static double events[64];

int topology_init(void) { known_threads = setting("known_threads", 1024); return 0; }
void *get_cpuTopology(void) { return &known_threads; }
void HPMmode(int mode) { note(mode == 1 ? "mode %d, PATH=%s" : "mode %d", mode, getenv("PATH")); }
void timer_init(void) {}
uint64_t timer_getCycleClock(void) { return 4000000000; }

int perfmon_init(int count, const int *list) {
    memcpy(ids, list, count * sizeof *list);
    note("init %d%s", count, getenv("LIKWID_FORCE") ? " forced" : "");
    if (setting("fatal", 0)) {
        fputs("Unsupported Processor\n", stderr);
        exit(1);
    }
    return setting("init_result", 0);
}

int perfmon_addEventSet(const char *text) {
    note("add %s", text);
    const char *event = text;
    for (int index = 0; event; index++) {
        events[index] = *event == 'N' ? atof(event + 1) * setting("factor", 1) : NAN;
        if ((event = strchr(event, ','))) event++;
    }
    if (!strstr(text, "BAD")) return 3;
    fputs("No event BAD\n", stderr);
    return -22;
}

int perfmon_setupCounters(int group) { note("setup %d", group); return 0; }

int perfmon_startCounters(void) {
    note("start");
    /* A job begins, if the test has left a lock file for it. */
    rename(ROOT "next.lock", ROOT "likwid.lock");
    return 0;
}

int perfmon_readCounters(void) { note("read"); return 0; }
int perfmon_stopCounters(void) { note("stop"); return 0; }
void perfmon_finalize(void) { note("finalize"); }
double perfmon_getLastResult(int group, int event, int thread) { return events[event] * (1 + ids[thread]); }
double perfmon_getLastTimeOfGroup(int group) { return 2; }
