// Slurm's daemons listen either everywhere or on the address of the host's name. This makes that loopback.
#include <string.h>

int gethostname(char *name, size_t length) {
    strncpy(name, "localhost", length);
    return 0;
}
