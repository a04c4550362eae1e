// Keeps the text of numeric series, and the ids of the series that the author's results have made of them.

#pragma once

#include "variant.h"

// Says whether the cache may exceed its largest size so far.
void allow_growth(bool is_allowed);

// Returns the series with this id if it is kept, and otherwise NULL.
Variant *kept_series(uint32_t id);

// Gets a series' text from the host, and keeps it if there is room. The caller frees the result unless it `is_kept`.
// Returns NULL after raising an exception.
Variant *load_series(uint32_t id);

// Forgets a series and its variants, if they were kept.
void forget_series(uint32_t id);

// Returns the id for a result with this text, which is derived if it is new. WHOLE_MESSAGE means that it has none.
uint32_t result_id(Variant *series, const VariantText *text);
