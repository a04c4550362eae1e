// Implements `timer`, the export through which a processor gives results when no message comes.
#include "internal.h"

// The period from ccrt_tick_every, or 0 if the guest wants no ticks.
static uint32_t period_ms;

__attribute__((weak)) void guest_tick(int64_t now) { ccrt_fail("the function is missing"); }
__attribute__((weak)) void guest_flush(int64_t now) {}

void ccrt_tick_every(uint32_t milliseconds) {
    if (milliseconds == 0) ccrt_refuse(NULL, "the period of ticks must be positive");
    period_ms = milliseconds;
}

// Calls the guest's function of this name, logs its failure, and returns its results.
static ccrt_guest_types_results_t call_guest(const char *name, void (*function)(int64_t), int64_t now) {
    ccrt_begin_call();
    function(now);
    if (ccrt_current_call.failure) {
        wit_string_t line = ccrt_borrow_string(ccrt_format("%s failed: %s", name, ccrt_current_call.failure));
        ccrt_guest_log_write(CCRT_GUEST_LOG_LEVEL_ERROR, &line);
    }
    return ccrt_take_results();
}

bool exports_ccrt_guest_timer_period_ms(uint32_t *period) {
    *period = period_ms;
    return period_ms != 0;
}

void exports_ccrt_guest_timer_tick(int64_t now, exports_ccrt_guest_timer_results_t *results) {
    *results = call_guest("guest_tick", guest_tick, now);
}

void exports_ccrt_guest_timer_flush(int64_t now, exports_ccrt_guest_timer_results_t *results) {
    *results = call_guest("guest_flush", guest_flush, now);
}
