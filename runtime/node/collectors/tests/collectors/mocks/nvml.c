/* A mock of NVML with two GPUs. GPU 0 answers every query and has two NVLinks. GPU 1 has no fan, ECC or links, and
 * has MIG instances at the indices 0 and 2. A handle is 1 + 16 * GPU, plus 1 + the index for an instance. */
#include "mock.h"

enum { SUCCESS = 0, NOT_SUPPORTED = 3, NOT_FOUND = 6, INSUFFICIENT_SIZE = 7, DRIVER_NOT_LOADED = 9, GPU_IS_LOST = 15 };

typedef uintptr_t device;
typedef unsigned int uint;
typedef unsigned long long ullong;
typedef struct { char legacy_id[16]; uint domain, bus, device, device_id, subsystem_id; char id[32]; } pci_info;
typedef struct { uint version; ullong total, reserved, free, used; } memory;

#define MIB (1ULL << 20)
#define GPU(handle) ((uint)((handle) - 1) / 16)
/* The index of the MIG instance that a handle stands for, or -1 for a whole GPU. */
#define MIG_INDEX(handle) ((int)((handle) - 1) % 16 - 1)

/* The body of a query that only whole GPUs answer, and only where `condition` holds. The handle must be called `d`. */
#define ANSWER(condition, ...) { if (MIG_INDEX(d) >= 0 || !(condition)) return NOT_SUPPORTED; __VA_ARGS__; return SUCCESS; }

int nvmlInit_v2(void) { return setting("no_driver", 0) ? DRIVER_NOT_LOADED : SUCCESS; }
int nvmlShutdown(void) { return SUCCESS; }
int nvmlDeviceGetCount_v2(uint *count) { *count = setting("gpus", 2); return SUCCESS; }

int nvmlDeviceGetHandleByIndex_v2(uint index, device *d) {
    *d = 1 + 16 * index;
    return setting("lost", -1) == index ? GPU_IS_LOST : SUCCESS;
}

int nvmlDeviceGetPciInfo_v3(device d, pci_info *pci) ANSWER(1, *pci = (pci_info){ .bus = 0x3b + GPU(d) })
int nvmlDeviceGetSerial(device d, char *text, uint size) ANSWER(1, snprintf(text, size, "S%u", GPU(d)))
int nvmlDeviceGetBoardPartNumber(device d, char *text, uint size) ANSWER(1, snprintf(text, size, "B%u", GPU(d)))

int nvmlDeviceGetUUID(device d, char *text, uint size) {
    snprintf(text, size, MIG_INDEX(d) < 0 ? "GPU-%u" : "MIG-%u-%d", GPU(d), MIG_INDEX(d));
    return SUCCESS;
}

int nvmlDeviceGetName(device d, char *text, uint size) {
    snprintf(text, size, MIG_INDEX(d) < 0 ? "Card" : "Card MIG %dg.5gb", MIG_INDEX(d) + 1);
    return SUCCESS;
}

int nvmlDeviceGetMemoryInfo_v2(device d, memory *m) {
    m->total = (MIG_INDEX(d) < 0 ? 4096 : 512) * MIB, m->reserved = MIB / 2, m->used = 100 * MIB;
    m->free = m->total - m->reserved - m->used;
    return SUCCESS;
}

int nvmlDeviceGetBAR1MemoryInfo(device d, ullong m[3]) ANSWER(1, m[0] = 64 * MIB, m[1] = 62 * MIB, m[2] = 2 * MIB)
int nvmlDeviceGetUtilizationRates(device d, uint rates[2]) ANSWER(1, rates[0] = 90, rates[1] = 40)
int nvmlDeviceGetEncoderUtilization(device d, uint *use, uint *period) ANSWER(1, *use = 5, *period = 1)
int nvmlDeviceGetDecoderUtilization(device d, uint *use, uint *period) ANSWER(1, *use = 6, *period = 1)
int nvmlDeviceGetTemperature(device d, int sensor, uint *degrees) ANSWER(sensor == 0, *degrees = 60 + GPU(d))
int nvmlDeviceGetFanSpeed_v2(device d, uint fan, uint *speed) ANSWER(GPU(d) == 0 && fan == 0, *speed = 30)
int nvmlDeviceGetEccMode(device d, int *now, int *pending) ANSWER(GPU(d) == 0, *now = 0, *pending = 1)
int nvmlDeviceGetPerformanceState(device d, int *state) ANSWER(1, *state = 2)
int nvmlDeviceGetPowerManagementLimit(device d, uint *milliwatts) ANSWER(1, *milliwatts = 400000)
int nvmlDeviceGetClockInfo(device d, int clock, uint *mhz) ANSWER(1, *mhz = 1000 + clock)
int nvmlDeviceGetMaxClockInfo(device d, int clock, uint *mhz) ANSWER(1, *mhz = 2000 + clock)
int nvmlDeviceGetTotalEccErrors(device d, int kind, int span, ullong *n) ANSWER(GPU(d) == 0 && span == 1, *n = 7 + kind)
int nvmlDeviceGetViolationStatus(device d, int why, ullong ns[2]) ANSWER(1, ns[0] = 1, ns[1] = why * 500000000ULL)
int nvmlDeviceGetTotalEnergyConsumption(device d, ullong *millijoules) ANSWER(1, *millijoules = setting("energy", 5000))

int nvmlDeviceGetPowerUsage(device d, uint *milliwatts) {
    *milliwatts = 250500;
    return MIG_INDEX(d) < 0 ? setting("power_status", SUCCESS) : NOT_SUPPORTED;
}

int nvmlDeviceGetRemappedRows(device d, uint *corrected, uint *uncorrected, uint *pending, uint *failed)
    ANSWER(GPU(d) == 0, *corrected = 3, *uncorrected = 4, *pending = 1, *failed = 0)

int nvmlDeviceGetComputeRunningProcesses_v3(device d, uint *count, void *list) {
    uint room = *count;
    *count = 2;
    return room < 2 ? INSUFFICIENT_SIZE : SUCCESS;
}

int nvmlDeviceGetGraphicsRunningProcesses_v3(device d, uint *count, void *list) ANSWER(1, *count = 0)

int nvmlDeviceGetNvLinkState(device d, uint link, int *is_up) ANSWER(GPU(d) == 0 && link < 4, *is_up = link % 2)
int nvmlDeviceGetNvLinkErrorCounter(device d, uint link, int counter, ullong *n) {
    if (setting("lost_link", -1) == link) return GPU_IS_LOST;
    ANSWER(1, *n = 10 * link + counter)
}

int nvmlDeviceGetMigMode(device d, uint *now, uint *pending) ANSWER(GPU(d) == 1, *now = *pending = setting("mig", 1))
int nvmlDeviceGetMaxMigDeviceCount(device d, uint *count) ANSWER(1, *count = 7)

int nvmlDeviceGetMigDeviceHandleByIndex(device d, uint index, device *instance) {
    *instance = d + 1 + index;
    return index == 0 || index == 2 ? SUCCESS : NOT_FOUND;
}
