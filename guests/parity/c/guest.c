// Implements the processor that ../README.md describes.
#include <string.h>

#include "ccrt.h"

// The state of one counter: the series for its rate, and its previous sample if `seen` is set.
typedef struct {
    ccrt_target rate;
    bool seen;
    ccrt_value value;
    int64_t time;
} counter_state;

static const char *site;

static bool starts_with(const char *text, const char *start) { return strncmp(text, start, strlen(start)) == 0; }

void guest_start(const char *config) {
    site = ccrt_config_text("site", "s1");
    if (!*site) ccrt_refuse("site", "the site is empty");
}

ccrt_decision guest_plan(ccrt_message *series) {
    ccrt_type type = series->fields.count == 1 ? series->fields.items[0].value.type : CCRT_TEXT;
    if (strcmp(ccrt_label(series->tags, "stype-id"), "lo") == 0) return CCRT_DROP;
    if (starts_with(series->name, "mem_")) {
        series->name = ccrt_format("node_%s", series->name);
        ccrt_set(&series->tags, "site", ccrt_text(site));
        ccrt_remove(&series->tags, "unit");
        ccrt_set(&series->meta, "unit", ccrt_text("MB"));
        ccrt_scale(1, 1000);
        return CCRT_CHANGE;
    }
    if (starts_with(series->name, "net_") && (type == CCRT_INT || type == CCRT_UINT)) {
        series->name = ccrt_format("%s_rate", series->name);
        ccrt_set(&series->meta, "unit", ccrt_text("B/s"));
        ccrt_set(&series->fields, "value", ccrt_float(0));
        counter_state *state = ccrt_series_state(sizeof *state);
        state->rate = ccrt_derive(series);
        return CCRT_NUMBERS;
    }
    return starts_with(series->name, "load_") ? CCRT_KEEP : CCRT_MESSAGES;
}

void guest_sample(void *state, ccrt_value value, int64_t time) {
    counter_state *previous = state;
    ccrt_keep(value);
    bool grew = value.type == CCRT_INT ? value.i >= previous->value.i : value.u >= previous->value.u;
    if (previous->seen && grew && time > previous->time) {
        double seconds = (double)((uint64_t)time - (uint64_t)previous->time) / 1e9;
        ccrt_push(previous->rate, ccrt_float((double)(value.u - previous->value.u) / seconds), time);
    }
    *previous = (counter_state){previous->rate, true, value, time};
}

ccrt_decision guest_message(ccrt_message *message) {
    ccrt_set(&message->tags, "site", ccrt_text(site));
    for (size_t index = 0; index < message->fields.count; index++) {
        ccrt_entry field = message->fields.items[index];
        ccrt_message metric = ccrt_metric(ccrt_format("%s_%s", message->name, field.key), field.value, message->time);
        metric.tags = message->tags;
        metric.meta = message->meta;
        ccrt_emit(&metric);
    }
    return CCRT_CHANGE;
}
