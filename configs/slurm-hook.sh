#!/bin/sh
# For PrologSlurmctld and EpilogSlurmctld. Slurm requeues a job whose prolog fails, so this never does.
/usr/local/bin/runtime slurm -config /etc/cc-slurm-adapter/config.json
exit 0
