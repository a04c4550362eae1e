// Implements `timer`, the export through which a processor gives results when no message comes.
#include "internal.h"

// The period from ccrt_tick_every, or 0 if the guest wants no ticks.
static uint32_t period_ms;

__attribute__((weak)) void guest_tick(int64_t now) { ccrt_fail("guest_tick is missing"); }
__attribute__((weak)) void guest_flush(int64_t now) {}

void ccrt_tick_every(uint32_t milliseconds) {
    if (milliseconds == 0) ccrt_refuse(NULL, "the period of ticks must be positive");
    period_ms = milliseconds;
}

// Calls guest_tick or guest_flush, and converts the outcome for the host.
static exports_ccrt_guest_timer_outcome_t call_guest(void (*function)(int64_t), int64_t time) {
    ccrt_begin_call();
    function(time);
    bool has_failed = ccrt_current_call.failure != NULL;
    wit_string_t reason = ccrt_to_string(has_failed ? ccrt_current_call.failure : "");
    return (exports_ccrt_guest_timer_outcome_t){ccrt_take_results(), {has_failed, reason}};
}

bool exports_ccrt_guest_timer_period_ms(uint32_t *period) {
    *period = period_ms;
    return period_ms != 0;
}

void exports_ccrt_guest_timer_tick(int64_t now, exports_ccrt_guest_timer_outcome_t *outcome) {
    *outcome = call_guest(guest_tick, now);
}

void exports_ccrt_guest_timer_flush(int64_t now, exports_ccrt_guest_timer_outcome_t *outcome) {
    *outcome = call_guest(guest_flush, now);
}
