// Sums each interval's `power` as `power_total`.
#include <string.h>

#include "ccrt.h"

static double total;
static bool seen;

bool guest_select(const ccrt_message *series) { return strcmp(series->name, "power") == 0; }

void guest_sample(void *state, ccrt_value value, int64_t time) {
    total += ccrt_number(&value);
    seen = true;
}

void guest_finish(int64_t start, int64_t end) {
    if (seen) {
        ccrt_message sum = ccrt_metric("power_total", ccrt_float(total), start);
        ccrt_set(&sum.tags, "type", ccrt_text("node"));
        ccrt_emit(&sum);
    }
    total = 0;
    seen = false;
}
