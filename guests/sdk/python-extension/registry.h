// Calls the host's interface `registry` directly. componentize-py's conversions would take ten times as long.

#pragma once

#include "variant.h"

// Returns the text of a numeric series as a variant without an id. Returns NULL after raising an exception.
Variant *describe_series(uint32_t id);

// Returns a new id for a variant of `series`, or WHOLE_MESSAGE if it can't have one.
uint32_t derive_series(const Variant *series, const Variant *variant);
