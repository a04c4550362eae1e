// Implements the processor that ../README.md describes.
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "ccrt.h"
#include "wit.h"

static const char *rule;
static int count;
static ccrt_value previous_value;

static bool is(const char *text, const char *other) { return strcmp(text, other) == 0; }

void guest_start(const char *config) {
    rule = ccrt_config_text("rule", "");
    if (strstr(config, "\"stateless\":true")) ccrt_stateless();
    if (strstr(config, "\"shared\":true")) {
        ccrt_plan_tags("k", NULL);
        ccrt_plan_meta("unit", NULL);
    }
}

ccrt_decision guest_shared_plan(ccrt_shared_series *series) {
    wit_string_t counter;
    wit_string_set(&counter, "plans");
    ccrt_guest_log_count(&counter, 1);

    if (is(series->name, "rewrite")) {
        ccrt_set(&series->tag_changes, "both", ccrt_text(ccrt_format("%s%s", ccrt_shared_tag("k"), ccrt_shared_meta("unit"))));
        ccrt_set(&series->tag_changes, "hostname", ccrt_text(""));
        return CCRT_CHANGE;
    }
    if (is(series->name, "double")) {
        series->name = "doubled";
        *(ccrt_target *)ccrt_series_state(sizeof(ccrt_target)) = ccrt_derive_shared(series);
        return CCRT_NUMBERS;
    }
    if (is(series->name, "read-tag")) ccrt_shared_tag("hostname");
    if (is(series->name, "read-meta")) ccrt_shared_meta("group");
    return strncmp(series->name, "read-", 5) == 0 ? CCRT_KEEP : CCRT_MESSAGES;
}

void guest_sample(void *doubled, ccrt_value value, int64_t time) {
    ccrt_keep(value);
    ccrt_push(*(ccrt_target *)doubled, ccrt_float(2 * ccrt_number(&value)), time);
}

static ccrt_value value_named(const char *name, ccrt_value previous) {
    const ccrt_entry values[] = {
        {"zero", ccrt_float(0)}, {"minus-zero", ccrt_float(-0.0)}, {"float", ccrt_float(1)},
        {"int", ccrt_int(1)}, {"uint", ccrt_uint(1)}, {"true", ccrt_boolean(true)},
        {"max-uint", ccrt_uint(UINT64_MAX)}, {"min-int", ccrt_int(INT64_MIN)}, {"infinity", ccrt_float(INFINITY)},
        {"nan", ccrt_float(NAN)}, {"text", ccrt_text("x")}, {"previous", previous},
    };
    return *ccrt_get((ccrt_entries){values, sizeof values / sizeof *values}, name);
}

static bool applies(const char *when, const ccrt_message *current) {
    if (is(when, "odd")) return count % 2 == 1;
    if (is(when, "large")) return ccrt_number(ccrt_get(current->fields, "value")) > 1;
    return is(when, "always") || is(current->name, when);
}

static void use_oddly(ccrt_message *current, int way) {
    static char reused_text[2];
    static const ccrt_entry repeated[] = {{"k", {CCRT_TEXT, .text = "first"}}, {"k", {CCRT_TEXT, .text = "x"}}};
    ccrt_entries tags = current->tags;

    switch (way) {
    case 0:
    case 1: {
        // strchr gives a pointer through which the SDK's text can be overwritten.
        char *letter = strchr(way == 0 ? current->name : ccrt_label(tags, "type-id"), way == 0 ? 'b' : '0');
        if (letter) *letter = (char)('p' + count % 2);
        break;
    }
    case 2: ((ccrt_entry *)current->fields.items)->key = "overwritten"; break;
    case 3: current->tags = (ccrt_entries){repeated, 2}; break;
    case 4:
        current->tags = current->meta;
        current->meta = tags;
        break;
    case 5: ccrt_set(&current->tags, "k", count % 2 ? ccrt_int(count % 4) : ccrt_boolean(count % 4)); break;
    case 6:
        reused_text[0] = (char)('0' + count % 3);
        ccrt_set(&current->tags, "k", ccrt_text(reused_text));
        break;
    case 7: current->name = tags.count ? tags.items[0].key + count % 2 : "untagged"; break;
    case 8: ccrt_set(&current->tags, "long", ccrt_text(ccrt_format("%*d", 4060 + count % 40, 1))); break;
    default: ccrt_emit(current);
    }
}

ccrt_decision guest_message(ccrt_message *current) {
    count++;
    ccrt_value previous = previous_value;
    const ccrt_value *value = ccrt_get(current->fields, "value");
    previous_value = value && value->type != CCRT_TEXT ? *value : ccrt_float(0);
    ccrt_decision decision = CCRT_KEEP;
    bool is_dropped = false;

    char *steps = *rule ? (char *)ccrt_format("%s", rule) : NULL;
    while (steps) {
        char *step = strsep(&steps, ";");
        const char *when = strsep(&step, ",");
        const char *action = strsep(&step, ",");
        const char *key = strsep(&step, ",");
        const char *text = step;
        if (!applies(when, current)) continue;
        if (is(text, "#") || is(text, "%")) text = ccrt_format("%d", is(text, "#") ? count : count % 3);

        decision = CCRT_CHANGE;
        if (is(action, "rename")) current->name = text;
        if (is(action, "tag")) ccrt_set(&current->tags, key, ccrt_text(text));
        if (is(action, "meta")) ccrt_set(&current->meta, key, ccrt_text(text));
        if (is(action, "untag")) ccrt_remove(&current->tags, key);
        if (is(action, "unmeta")) ccrt_remove(&current->meta, key);
        if (is(action, "set")) ccrt_set(&current->fields, key, value_named(text, previous));
        if (is(action, "unset")) ccrt_remove(&current->fields, key);
        if (is(action, "shift")) current->time++;
        if (is(action, "copy") && !is_dropped) ccrt_emit(current);
        if (is(action, "copy") || is(action, "drop")) is_dropped = is(action, "drop");
        if (is(action, "fail")) ccrt_fail("the rule says so");
        if (is(action, "odd-use") && current->fields.count > 0) use_oddly(current, atoi(text));
    }

    // What was emitted counts only with CCRT_CHANGE.
    if (!is_dropped) ccrt_emit(current);
    return is_dropped && count % 3 == 0 ? CCRT_DROP : decision;
}
