// Implements the processor that ../README.md describes.
#include <string.h>

#include "ccrt.h"

static int64_t ticks;
static ccrt_target tick_series;

void guest_start(const char *config) {
    ccrt_tick_every(10000);
    ccrt_message series = ccrt_metric("tick", ccrt_int(0), 0);
    tick_series = ccrt_declare(&series);
}

// Returns `text` followed by the words, with blanks between them.
static const char *append_words(const char *text, const char **words) {
    for (; *words; words++) text = ccrt_format("%s%s%s", text, *text ? " " : "", *words);
    return text;
}

ccrt_decision guest_message(ccrt_message *message) {
    if (strcmp(message->name, "describe") == 0) {
        const char *table = ccrt_label(message->tags, "table");
        const char *keys = append_words("", ccrt_table_keys(table));
        ccrt_message event = ccrt_event("table", append_words(keys, ccrt_table_column_names(table)), message->time);
        ccrt_address(&event, "a,b");
        ccrt_emit(&event);
        return CCRT_CHANGE;
    }
    if (strcmp(message->name, "publish") == 0) {
        ccrt_table_publish("out", &(ccrt_row){"n01", message->tags}, 1);
        return CCRT_DROP;
    }
    const ccrt_row *job = ccrt_job(ccrt_label(message->tags, "type"), ccrt_label(message->tags, "type-id"));
    if (!job) return CCRT_KEEP;
    ccrt_set(&message->tags, "jobid", ccrt_text(ccrt_label(job->cells, "jobid")));
    ccrt_emit(message);
    return CCRT_CHANGE;
}

void guest_tick(int64_t now) {
    ticks += 1;
    ccrt_count("ticks", 1);
    ccrt_push(tick_series, ccrt_int(ticks), now - 1000000000);
    if (ticks == 2) ccrt_table_get("not_granted", "key");
}

void guest_flush(int64_t now) {
    ccrt_message flushed = ccrt_metric("flushed", ccrt_boolean(true), now);
    ccrt_emit(&flushed);
}
