// Keeps the text of numeric series, and the ids of the series that the guest's results have made of them.
//
// A *variant* is one combination of name, tags, meta and field that a result for a series has had. It is recognised by
// its *signature*, which lists its strings. A string of the input appears there as its offset in the series' text.
#include "series_cache.h"

enum {
    // The most variants that are tried for one series. Further ones go to the host whole.
    MAX_VARIANTS = 16,
    // The number of variants that a series has room for by itself.
    INLINE_VARIANTS = 4,
    // The number of signatures that are remembered for sharing.
    RECENT_SIGNATURES = 256,
    // The size above which a series or a signature isn't kept.
    MAX_ENTRY_BYTES = 4096,
    MAX_SIGNATURE_WORDS = MAX_ENTRY_BYTES / 8,
    // In a signature, this stands in place of an offset. A string with its NUL follows, padded to whole words.
    LITERAL_TEXT = 0xFFFF,
    // In a signature, this plus a ccrt_type stands in place of an offset. The bits of a number follow.
    LITERAL_NUMBER = 0xFFF0,
};

// The host drops a result with this meta key, so a series that has the key differs from its own copy.
static const char DROPPED_KEY[] = "ccrt.dropped";

// A signature, which all series with such a variant can share.
typedef struct {
    // The number of series, and of slots in `recent_signatures`, that have this signature.
    uint32_t users;
    uint32_t word_count;
    uint64_t words[];
} shared_signature;

// A variant that has an id.
typedef struct {
    shared_signature *signature;
    uint32_t id;
} variant;

// A numeric input series. One allocation holds this struct, the text, and the offsets. What each row needs is in there
// or is shared with other series, because waiting for memory costs more than a rule.
typedef struct {
    variant first_variants[INLINE_VARIANTS];
    // The variants after the first ones, or NULL.
    variant *further_variants;
    uint32_t variant_count;
    // The bytes that the series and its variants add to the cache's size.
    uint32_t size;
    uint32_t variants_left;
    ccrt_type type;
    uint32_t tag_count;
    uint32_t meta_count;
    // The length of `text`, which is padded with zeros.
    uint32_t word_count;
    // The name, the key and the value of each tag and meta entry, and the field's key, each with its NUL. After the text
    // comes a uint32_t for each string but the name, with its offset.
    uint64_t text[];
} cached_series;

static struct {
    // The series, indexed by id. An entry is NULL if its series isn't kept.
    cached_series **by_id;
    size_t slot_count;
    size_t size;
    size_t largest_size;
    bool may_grow;
} cache;

// The series of the current row, and the copy of its text that the guest has got.
static struct {
    uint32_t id;
    cached_series *series;
    const uint64_t *text_copy;
} current;

void ccrt_cache_allow_growth(bool is_allowed) { cache.may_grow = is_allowed; }

// Adds `bytes` to the cache's size, and returns true, if there is room for them.
static bool reserve(size_t bytes) {
    if (!cache.may_grow && cache.size + bytes > cache.largest_size) return false;
    cache.size += bytes;
    if (cache.size > cache.largest_size) cache.largest_size = cache.size;
    return true;
}

// Makes the table long enough for `id`, and returns false if there is no room for that.
static bool reserve_slot(uint32_t id) {
    if (id < cache.slot_count) return true;
    size_t count = id + id / 4 + 64;
    size_t added_bytes = (count - cache.slot_count) * sizeof *cache.by_id;
    if (!reserve(added_bytes)) return false;
    cache.by_id = ccrt_abort_if_null(realloc(cache.by_id, count * sizeof *cache.by_id));
    memset(cache.by_id + cache.slot_count, 0, added_bytes);
    cache.slot_count = count;
    return true;
}

static bool are_same_words(const uint64_t *first, const uint64_t *second, size_t count) {
    uint64_t difference = 0;
    for (size_t index = 0; index < count; index++) difference |= first[index] ^ second[index];
    return difference == 0;
}

static inline variant *variant_at(cached_series *series, size_t index) {
    return index < INLINE_VARIANTS ? &series->first_variants[index] : &series->further_variants[index - INLINE_VARIANTS];
}

static void release_signature(shared_signature *signature) {
    if (signature && --signature->users == 0) free(signature);
}

// ---- Series

// Returns a series from the host as a cached_series in scratch memory.
static cached_series *pack_series(const ccrt_guest_types_series_t *given) {
    size_t string_count = 2 * (given->tags.len + given->meta.len) + 1;
    wit_string_t *strings = ccrt_scratch(string_count * sizeof *strings);
    size_t count = 0;
    for (size_t index = 0; index < given->tags.len + given->meta.len; index++) {
        bool is_tag = index < given->tags.len;
        ccrt_guest_types_label_t label = is_tag ? given->tags.ptr[index] : given->meta.ptr[index - given->tags.len];
        strings[count++] = label.key;
        strings[count++] = label.value;
    }
    strings[count] = given->fields.ptr[0].key;

    size_t text_bytes = given->name.len + 1;
    for (size_t index = 0; index < string_count; index++) text_bytes += strings[index].len + 1;
    size_t word_count = (text_bytes + 7) / 8;
    size_t size = sizeof(cached_series) + 8 * word_count + string_count * sizeof(uint32_t);
    cached_series *series = ccrt_scratch(size);
    *series = (cached_series){
        .size = size,
        .type = given->fields.ptr[0].value_type,
        .tag_count = given->tags.len,
        .meta_count = given->meta.len,
        .word_count = word_count,
    };

    char *text = (char *)series->text;
    uint32_t *offsets = (uint32_t *)(series->text + word_count);
    memcpy(text, given->name.ptr, given->name.len);
    size_t offset = given->name.len + 1;
    for (size_t index = 0; index < string_count; index++) {
        offsets[index] = offset;
        memcpy(text + offset, strings[index].ptr, strings[index].len);
        offset += strings[index].len + 1;
    }
    return series;
}

// Makes `message` a message of the series without a value or a time. Its strings point into `text`.
static inline void unpack_series(const cached_series *series, const char *text, ccrt_message *message) {
    const uint32_t *offsets = (const uint32_t *)(series->text + series->word_count);
    size_t label_count = series->tag_count + series->meta_count;
    ccrt_entry *entries = ccrt_scratch_uninitialized((label_count + 1) * sizeof *entries);
    for (size_t index = 0; index < label_count; index++) {
        entries[index].key = text + offsets[2 * index];
        entries[index].value = ccrt_text(text + offsets[2 * index + 1]);
    }
    entries[label_count] = (ccrt_entry){text + offsets[2 * label_count], {series->type, .u = 0}};

    message->name = text;
    message->tags = (ccrt_entries){entries, series->tag_count};
    message->meta = (ccrt_entries){entries + series->tag_count, series->meta_count};
    message->fields = (ccrt_entries){entries + label_count, 1};
}

// Gets a series' text from the host. The result is kept if there is room, and is otherwise in scratch memory.
static cached_series *load_series(uint32_t id) {
    ccrt_guest_types_series_t given;
    wit_string_t error;
    // The host describes every id that it sends.
    if (!ccrt_guest_registry_describe(id, &given, &error)) abort();
    cached_series *series = pack_series(&given);
    ccrt_guest_types_series_free(&given);
    if (series->size > MAX_ENTRY_BYTES || !reserve_slot(id) || !reserve(series->size)) return series;

    ccrt_message unpacked;
    unpack_series(series, (const char *)series->text, &unpacked);
    if (!ccrt_get(unpacked.meta, DROPPED_KEY)) series->variants_left = MAX_VARIANTS;
    cache.by_id[id] = memcpy(ccrt_abort_if_null(malloc(series->size)), series, series->size);
    return cache.by_id[id];
}

void ccrt_cache_prefetch(const uint8_t *ids, size_t count) {
    for (size_t row = 0; row < count; row++) {
        uint32_t id;
        memcpy(&id, ids + row * sizeof id, sizeof id);
        const volatile cached_series *series = id < cache.slot_count ? cache.by_id[id] : NULL;
        if (!series) continue;
        (void)series->first_variants[0].id;
        (void)series->text[0];
        (void)series->text[series->word_count - 1];
    }
}

void ccrt_cache_make_message(uint32_t id, uint64_t bits, int64_t time, ccrt_message *message) {
    cached_series *series = id < cache.slot_count ? cache.by_id[id] : NULL;
    if (!series) series = load_series(id);

    uint64_t *text_copy = ccrt_scratch_uninitialized(8 * series->word_count);
    memcpy(text_copy, series->text, 8 * series->word_count);
    unpack_series(series, (const char *)text_copy, message);
    ((ccrt_entry *)message->fields.items)->value.u = bits;
    message->time = time;

    current.id = id;
    current.series = series;
    current.text_copy = text_copy;
}

void ccrt_cache_forget(uint32_t id) {
    if (id >= cache.slot_count || !cache.by_id[id]) return;
    cached_series *series = cache.by_id[id];
    for (size_t index = 0; index < series->variant_count; index++) release_signature(variant_at(series, index)->signature);
    free(series->further_variants);
    cache.size -= series->size;
    free(series);
    cache.by_id[id] = NULL;
}

// ---- Variants

// The signature of the current result. It has room for one label beyond MAX_SIGNATURE_WORDS.
static uint64_t signature[MAX_SIGNATURE_WORDS + 8];

// Writes a signature. It writes whole words, since the CPU is slow to read a word that was written in parts.
typedef struct {
    size_t word_count;
    // The bytes of the guest's copy of the series' text. The length is 0 if the guest has overwritten any of them.
    uintptr_t input_start;
    size_t input_length;
} signature_writer;

// Returns the offset of a string of the input. For any other string, it writes the text and returns LITERAL_TEXT.
static inline uint64_t encode_text(signature_writer *writer, const char *text) {
    size_t offset = (uintptr_t)text - writer->input_start;
    if (offset < writer->input_length) return offset;

    int shift;
    do {
        uint64_t word = 0;
#pragma clang loop unroll(full)
        for (shift = 0; shift < 64; shift += 8) {
            if (!*text) break;
            word |= (uint64_t)(uint8_t)*text++ << shift;
        }
        signature[writer->word_count++] = word;
    } while (shift == 64 && writer->word_count <= MAX_SIGNATURE_WORDS);
    return LITERAL_TEXT;
}

// Writes each label as a word with the codes for its key and its value, and then its literal parts.
static inline void write_labels(signature_writer *writer, ccrt_entries labels) {
    for (size_t index = 0; index < labels.count && writer->word_count <= MAX_SIGNATURE_WORDS; index++) {
        const ccrt_entry *label = &labels.items[index];
        size_t code_index = writer->word_count++;
        uint64_t key_code = encode_text(writer, label->key);
        uint64_t value_code = LITERAL_NUMBER + label->value.type;
        if (label->value.type == CCRT_TEXT) {
            value_code = encode_text(writer, label->value.text);
        } else {
            signature[writer->word_count++] = ccrt_to_bits(label->value, label->value.type);
        }
        signature[code_index] = key_code << 16 | value_code;
    }
}

// Writes the result's `signature`, and returns its length in words, or 0 if it is too long.
static size_t write_signature(const ccrt_message *result) {
    const cached_series *series = current.series;
    bool is_text_intact = are_same_words(current.text_copy, series->text, series->word_count);
    signature_writer writer = {1, (uintptr_t)current.text_copy, is_text_intact ? 8 * series->word_count : 0};

    const ccrt_entry *field = result->fields.items;
    uint64_t name_code = encode_text(&writer, result->name);
    uint64_t key_code = encode_text(&writer, field->key);
    signature[0] = name_code << 48 | key_code << 32 | result->tags.count << 8 | field->value.type;
    write_labels(&writer, result->tags);
    write_labels(&writer, result->meta);
    return writer.word_count <= MAX_SIGNATURE_WORDS ? writer.word_count : 0;
}

// Asks the host for the id of a result. A result that is like the series itself gets the series' id.
static bool derive_id(const ccrt_message *result, uint32_t *id) {
    ccrt_message original;
    unpack_series(current.series, (const char *)current.series->text, &original);
    const ccrt_entry *field = result->fields.items;
    if (field->value.type == current.series->type && strcmp(field->key, original.fields.items->key) == 0) {
        original.fields = result->fields;
    }

    ccrt_guest_registry_list_edit_t edits = ccrt_to_edits(&original, result);
    *id = current.id;
    if (edits.len == 0) return true;
    wit_string_t error;
    bool is_accepted = ccrt_guest_registry_derive(current.id, &edits, id, &error);
    ccrt_guest_registry_list_edit_free(&edits);
    if (!is_accepted) wit_string_free(&error);
    return is_accepted;
}

// Returns whether `known` equals `signature`, which has `word_count` words.
static inline bool is_current_signature(const shared_signature *known, size_t word_count) {
    if (known->word_count != word_count) return false;
    // Variants mostly differ in the label that was set last.
    for (size_t index = word_count; index-- > 0;) {
        if (known->words[index] != signature[index]) return false;
    }
    return true;
}

// Returns a copy of `signature` for one more user. Other series probably have the same one.
static shared_signature *share_signature(size_t word_count) {
    static shared_signature *recent_signatures[RECENT_SIGNATURES];
    uint64_t hash = 0;
    for (size_t index = 0; index < word_count; index++) hash = (hash ^ hash >> 32 ^ signature[index]) * 0x9E3779B97F4A7C15;
    shared_signature **recent = &recent_signatures[(hash >> 48) % RECENT_SIGNATURES];

    if (!*recent || !is_current_signature(*recent, word_count)) {
        release_signature(*recent);
        *recent = ccrt_abort_if_null(malloc(sizeof(shared_signature) + 8 * word_count));
        **recent = (shared_signature){1, word_count};
        memcpy((*recent)->words, signature, 8 * word_count);
    }
    (*recent)->users++;
    return *recent;
}

// Gets an id for the variant in `signature`, and keeps it.
static bool add_variant(const ccrt_message *result, size_t word_count, uint32_t *id) {
    cached_series *series = current.series;
    size_t size = sizeof(variant) + sizeof(shared_signature) + 8 * word_count;
    if (series->variants_left == 0 || !reserve(size)) return false;

    // A refusal counts too, so that a series doesn't ask in vain for each of its messages.
    series->variants_left--;
    if (!derive_id(result, id)) {
        cache.size -= size;
        return false;
    }
    if (series->variant_count == INLINE_VARIANTS) {
        series->further_variants = ccrt_abort_if_null(calloc(MAX_VARIANTS - INLINE_VARIANTS, sizeof(variant)));
    }
    *variant_at(series, series->variant_count++) = (variant){share_signature(word_count), *id};
    series->size += size;
    return true;
}

bool ccrt_cache_find_id(const ccrt_message *result, uint32_t *id) {
    cached_series *series = current.series;
    if (series->variant_count == 0 && series->variants_left == 0) return false;
    size_t word_count = write_signature(result);
    if (word_count == 0) return false;

    for (size_t index = 0; index < series->variant_count; index++) {
        const variant *known = variant_at(series, index);
        if (is_current_signature(known->signature, word_count)) {
            *id = known->id;
            return true;
        }
    }
    return add_variant(result, word_count, id);
}
