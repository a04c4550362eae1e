#include "variant.h"

Variant *new_variant(const VariantText *text) {
    Variant *variant = malloc(sizeof(Variant));
    if (!variant) return NULL;

    *variant = (Variant){
        .id = WHOLE_MESSAGE,
        .name = intern_text(text->name),
        .tags = share_labels(text->tags),
        .meta = share_labels(text->meta),
        .key = intern_text(text->key),
        .type = text->type,
    };
    if (variant->tags && variant->meta) return variant;
    free_variants(variant);
    return NULL;
}

void free_variants(Variant *variant) {
    while (variant) {
        Variant *next = variant->next;
        Py_DECREF(variant->name);
        Py_DECREF(variant->key);
        release_labels(variant->tags);
        release_labels(variant->meta);
        free(variant);
        variant = next;
    }
}

size_t variant_bytes(const Variant *variant) {
    size_t label_bytes = variant->tags->bytes + variant->meta->bytes;
    return sizeof(Variant) + text_bytes(variant->name) + text_bytes(variant->key) + label_bytes;
}

static inline Variant *search_list(Variant *variant, const VariantText *text, bool by_content) {
    for (; variant; variant = variant->next) {
        if (variant->type == text->type && is_same_text(variant->name, text->name, by_content) &&
            has_labels(variant->tags, text->tags, by_content) && has_labels(variant->meta, text->meta, by_content) &&
            is_same_text(variant->key, text->key, by_content)) {
            return variant;
        }
    }
    return NULL;
}

Variant *find_variant(Variant *series, const VariantText *text) {
    // Most texts come from the cache or are the author's constants, so comparing their addresses is enough.
    Variant *found = search_list(series, text, false);
    return found ? found : search_list(series, text, true);
}
