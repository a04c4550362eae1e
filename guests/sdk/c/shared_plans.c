// Keeps which labels guest_shared_plan depends on, and fails a plan that reads any other.
#include <stdarg.h>

#include "internal.h"

// The keys of the declared tags or meta entries.
typedef struct {
    const char **ptr;
    size_t len;
} key_list;

static key_list declared_tags;
static key_list declared_meta;
static bool is_stateless;

static void declare_keys(key_list *list, const char *first_key, va_list further_keys) {
    for (const char *key = first_key; key; key = va_arg(further_keys, const char *)) *CCRT_APPEND(*list) = strdup(key);
}

void ccrt_plan_tags(const char *key, ...) {
    va_list further_keys;
    va_start(further_keys, key);
    declare_keys(&declared_tags, key, further_keys);
    va_end(further_keys);
}

void ccrt_plan_meta(const char *key, ...) {
    va_list further_keys;
    va_start(further_keys, key);
    declare_keys(&declared_meta, key, further_keys);
    va_end(further_keys);
}

void ccrt_stateless(void) { is_stateless = true; }

void ccrt_check_plan_functions(void) {
    if (guest_plan && (guest_shared_plan || declared_tags.len || declared_meta.len)) {
        ccrt_refuse(NULL, "the guest has guest_plan, which reads all labels; "
                          "ccrt_plan_tags and ccrt_plan_meta need guest_shared_plan in its place");
    }
}

bool exports_ccrt_guest_shared_plans_declare(exports_ccrt_guest_shared_plans_dependencies_t *dependencies) {
    if (guest_plan) return false;
    *dependencies = (exports_ccrt_guest_shared_plans_dependencies_t){.stateless = is_stateless};
    for (size_t index = 0; index < declared_tags.len; index++) {
        *CCRT_APPEND(dependencies->tags) = ccrt_to_string(declared_tags.ptr[index]);
    }
    for (size_t index = 0; index < declared_meta.len; index++) {
        *CCRT_APPEND(dependencies->meta) = ccrt_to_string(declared_meta.ptr[index]);
    }
    return true;
}

// Returns a label of the current series, or fails the call unless `key` is in `declared`.
static const char *read_label(ccrt_entries labels, const char *key, key_list declared, const char *noun, const char *remedy) {
    if (!ccrt_current_call.is_shared_plan) {
        ccrt_fail(ccrt_format("the %s \"%s\" can be read only in guest_shared_plan", noun, key));
        return "";
    }
    for (size_t index = 0; index < declared.len; index++) {
        if (strcmp(declared.ptr[index], key) == 0) return ccrt_label(labels, key);
    }
    ccrt_fail(ccrt_format("the plan reads the %s \"%s\", which it hasn't declared; add it to %s", noun, key, remedy));
    return "";
}

const char *ccrt_shared_tag(const char *key) {
    return read_label(ccrt_current_call.series.tags, key, declared_tags, "tag", "ccrt_plan_tags");
}

const char *ccrt_shared_meta(const char *key) {
    return read_label(ccrt_current_call.series.meta, key, declared_meta, "meta entry", "ccrt_plan_meta");
}

// Splits changes of labels into those that set a label, and those that remove one.
static void split_changes(ccrt_entries changes, ccrt_entries *set, ccrt_entries *removed) {
    for (size_t index = 0; index < changes.count; index++) {
        ccrt_entry change = changes.items[index];
        bool is_removal = change.value.type == CCRT_TEXT && !*change.value.text;
        ccrt_remove(is_removal ? set : removed, change.key);
        ccrt_set(is_removal ? removed : set, change.key, change.value);
    }
}

// Returns the edits that make the current series look like `changed`.
static ccrt_guest_registry_list_edit_t shared_edits(const ccrt_shared_series *changed) {
    // A removed label is one that only `before` has, and a set label is one that only `after` has.
    ccrt_message before = {.name = ccrt_current_call.series.name, .fields = ccrt_current_call.series.fields};
    ccrt_message after = {.name = changed->name, .fields = changed->fields};
    split_changes(changed->tag_changes, &after.tags, &before.tags);
    split_changes(changed->meta_changes, &after.meta, &before.meta);
    return ccrt_to_edits(&before, &after);
}

ccrt_target ccrt_derive_shared(const ccrt_shared_series *changed) {
    return ccrt_derive_with_edits(shared_edits(changed), changed->fields);
}

ccrt_decision ccrt_call_shared_plan(ccrt_guest_registry_list_edit_t *edits) {
    ccrt_current_call.is_shared_plan = true;
    ccrt_shared_series series = {.name = ccrt_current_call.series.name, .fields = ccrt_current_call.series.fields};
    ccrt_decision decision = guest_shared_plan(&series);
    ccrt_current_call.is_shared_plan = false;

    if (decision == CCRT_NUMBERS && !is_stateless) {
        ccrt_fail("series that share a plan would share its state; call ccrt_stateless if guest_sample remembers "
                  "nothing, or else use guest_plan in place of guest_shared_plan");
    }
    if (decision == CCRT_CHANGE && !ccrt_current_call.failure) *edits = shared_edits(&series);
    return decision;
}
