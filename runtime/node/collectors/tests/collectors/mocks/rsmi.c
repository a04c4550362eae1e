/* A mock of ROCm SMI with two GPUs. */
#include "mock.h"

enum { SUCCESS = 0, FILE_ERROR = 3, INIT_ERROR = 8 };

/* The length of `rsmi_gpu_metrics_t` in ROCm 6 and the offsets of two of its fields, in words of 16 bits. */
enum { WORDS = 1000, MM_ACTIVITY = 10, HBM = 44 };

int rsmi_init(uint64_t flags) { note("init"); return setting("no_driver", 0) ? INIT_ERROR : SUCCESS; }
int rsmi_shut_down(void) { note("shut_down"); return SUCCESS; }
int rsmi_status_string(int status, const char **text) { *text = status == INIT_ERROR ? "no driver" : "no file"; return SUCCESS; }
int rsmi_num_monitor_devices(uint32_t *count) { *count = setting("gpus", 2); return SUCCESS; }
int rsmi_dev_serial_number_get(uint32_t gpu, char *text, uint32_t size) { snprintf(text, size, "S%u", gpu); return SUCCESS; }

int rsmi_dev_pci_id_get(uint32_t gpu, uint64_t *id) {
    *id = 1ULL << 32 | 5 << 28 /* the partition */ | (0xc1 + gpu) << 8 | 0x1a << 3 | 2;
    return SUCCESS;
}

/* Sets each word to its own position plus the setting `base`. GPU 1 lacks two of the fields. */
int rsmi_dev_gpu_metrics_info_get(uint32_t gpu, uint16_t *words) {
    long long base = setting("base", 0);
    for (int word = 0; word < WORDS; word++) words[word] = base + word;
    if (gpu == 1) words[MM_ACTIVITY] = words[HBM + 3] = UINT16_MAX;
    return setting("lost", -1) == gpu ? FILE_ERROR : SUCCESS;
}
