#include "series_cache.h"

#include "registry.h"

// The most ids that are asked for on behalf of one series. Further variants go to the host whole.
#define MAX_DERIVES 16
// The size above which a series or a variant isn't kept.
#define MAX_ENTRY_BYTES 4096
// The host drops a result with this meta key, so a series that has the key differs from its own copy.
#define DROPPED_KEY "ccrt.dropped"

// The series, indexed by id. An entry is NULL if that series isn't kept.
static Variant **series_by_id;
static size_t slot_count;

static bool may_grow;
static size_t used_bytes;
static size_t most_used_bytes;

void allow_growth(bool is_allowed) {
    may_grow = is_allowed;
}

// Adds to the cache's size, and returns true, if there is room.
static bool reserve_bytes(size_t bytes) {
    if (used_bytes + bytes > most_used_bytes) {
        if (!may_grow) return false;
        most_used_bytes = used_bytes + bytes;
    }
    used_bytes += bytes;
    return true;
}

// Makes `series_by_id` long enough for this id, and returns true, if there is room.
static bool reserve_slot(uint32_t id) {
    if (id < slot_count) return true;
    if (!may_grow) return false;

    size_t count = id + id / 2 + 64;
    Variant **slots = realloc(series_by_id, count * sizeof(Variant *));
    if (!slots) return false;
    memset(slots + slot_count, 0, (count - slot_count) * sizeof(Variant *));
    series_by_id = slots;
    slot_count = count;
    return true;
}

static bool is_marked_as_dropped(const Variant *series) {
    for (size_t index = 0; index < series->meta->count; index++) {
        if (PyUnicode_CompareWithASCIIString(series->meta->items[index].key, DROPPED_KEY) == 0) return true;
    }
    return false;
}

Variant *kept_series(uint32_t id) {
    return id < slot_count ? series_by_id[id] : NULL;
}

Variant *load_series(uint32_t id) {
    Variant *series = describe_series(id);
    if (!series || is_marked_as_dropped(series)) return series;

    series->id = id;
    size_t bytes = variant_bytes(series);
    if (bytes <= MAX_ENTRY_BYTES && reserve_slot(id) && reserve_bytes(bytes)) {
        series->is_kept = true;
        series->derives_left = MAX_DERIVES;
        series_by_id[id] = series;
    }
    return series;
}

void forget_series(uint32_t id) {
    Variant *series = kept_series(id);
    if (!series) return;

    for (Variant *variant = series; variant; variant = variant->next) used_bytes -= variant_bytes(variant);
    free_variants(series);
    series_by_id[id] = NULL;
}

// Gets an id for a new variant, and adds the variant to the series' list. Returns false if it can't have an id.
static bool add_variant(Variant *series, Variant *variant) {
    size_t bytes = variant_bytes(variant);
    if (bytes > MAX_ENTRY_BYTES || !reserve_bytes(bytes)) return false;

    // A refusal counts too, so that a series doesn't ask in vain for each of its messages.
    series->derives_left--;
    variant->id = derive_series(series, variant);
    if (variant->id == WHOLE_MESSAGE) {
        used_bytes -= bytes;
        return false;
    }
    variant->next = series->next;
    series->next = variant;
    return true;
}

uint32_t result_id(Variant *series, const VariantText *text) {
    Variant *variant = find_variant(series, text);
    if (variant) return variant->id;
    if (series->derives_left == 0) return WHOLE_MESSAGE;

    variant = new_variant(text);
    if (variant && add_variant(series, variant)) return variant->id;
    free_variants(variant);
    return WHOLE_MESSAGE;
}
