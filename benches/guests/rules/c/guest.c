// Implements the rules that ../../README.md describes.
#include <string.h>

#include "ccrt.h"

static ccrt_decision (*rule)(ccrt_message *message);

static double value_of(const ccrt_message *message) { return ccrt_number(ccrt_get(message->fields, "value")); }

static ccrt_decision emit(const ccrt_message *message) {
    ccrt_emit(message);
    return CCRT_CHANGE;
}

static ccrt_decision rename_cpu(ccrt_message *message) {
    if (strncmp(message->name, "cpu_", 4) != 0) return CCRT_KEEP;
    message->name = ccrt_format("processor_%s", message->name + 4);
    return emit(message);
}

static ccrt_decision tag(ccrt_message *message) {
    double value = value_of(message);
    ccrt_set(&message->tags, "level", ccrt_text(value < 30 ? "low" : value < 70 ? "middle" : "high"));
    return emit(message);
}

static ccrt_decision two(ccrt_message *message) {
    ccrt_emit(message);
    message->name = ccrt_format("%s_fraction", message->name);
    ccrt_set(&message->fields, "value", ccrt_float(value_of(message) / 100));
    return emit(message);
}

// The latest sample of one series. An unused slot has the hash 0.
typedef struct {
    uint64_t series_hash;
    double value;
    int64_t time;
} sample_slot;

enum { SLOT_COUNT = 1 << 16 };

// Continues a 64-bit FNV-1a hash with a string and its NUL.
static uint64_t hash_text(uint64_t hash, const char *text) {
    do {
        hash = (hash ^ (uint8_t)*text) * 0x100000001b3;
    } while (*text++);
    return hash;
}

// Returns the slot of the message's series, or NULL if all slots are taken.
static sample_slot *find_slot(const ccrt_message *message) {
    static sample_slot slots[SLOT_COUNT];
    uint64_t hash = hash_text(0xcbf29ce484222325, message->name);
    for (size_t index = 0; index < message->tags.count; index++) hash = hash_text(hash, message->tags.items[index].value.text);

    for (size_t tried = 0; tried < SLOT_COUNT; tried++) {
        sample_slot *slot = &slots[((hash >> 32) + tried) % SLOT_COUNT];
        if (slot->series_hash == 0) *slot = (sample_slot){hash, 0, message->time};
        if (slot->series_hash == hash) return slot;
    }
    return NULL;
}

static ccrt_decision rate(ccrt_message *message) {
    sample_slot *slot = find_slot(message);
    if (!slot) return CCRT_DROP;
    sample_slot previous = *slot;
    slot->value = value_of(message);
    slot->time = message->time;
    if (slot->time <= previous.time) return CCRT_DROP;

    double seconds = (double)(slot->time - previous.time) / 1e9;
    message->name = ccrt_format("%s_rate", message->name);
    ccrt_set(&message->fields, "value", ccrt_float((slot->value - previous.value) / seconds));
    return emit(message);
}

void guest_start(const char *config) {
    const char *name = ccrt_config_text("rule", "");
    if (strcmp(name, "rename") == 0) rule = rename_cpu;
    if (strcmp(name, "tag") == 0) rule = tag;
    if (strcmp(name, "two") == 0) rule = two;
    if (strcmp(name, "rate") == 0) rule = rate;
    if (!rule) ccrt_refuse("rule", "expected rename, tag, two or rate");
}

ccrt_decision guest_message(ccrt_message *message) { return rule(message); }
