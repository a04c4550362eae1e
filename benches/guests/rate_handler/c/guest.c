// Implements the rule `rate` of ../../README.md with a plan and a handler.
#include "ccrt.h"

// The state of one series: the series for its rate, and its previous sample if `seen` is set.
typedef struct {
    ccrt_target rate;
    bool seen;
    double value;
    int64_t time;
} rate_state;

ccrt_decision guest_plan(ccrt_message *series) {
    series->name = ccrt_format("%s_rate", series->name);
    ccrt_set(&series->fields, "value", ccrt_float(0));
    rate_state *state = ccrt_series_state(sizeof *state);
    state->rate = ccrt_derive(series);
    return CCRT_NUMBERS;
}

void guest_sample(void *state, ccrt_value sample, int64_t time) {
    rate_state *previous = state;
    double value = ccrt_number(&sample);
    if (previous->seen && time > previous->time) {
        double seconds = (double)(time - previous->time) / 1e9;
        ccrt_push(previous->rate, ccrt_float((value - previous->value) / seconds), time);
    }
    *previous = (rate_state){previous->rate, true, value, time};
}
