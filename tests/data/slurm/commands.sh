#!/bin/sh
# Stands in for the Slurm command that it is linked as, with the files in $SLURM_ANSWERS.
# Like Slurm 22.05's squeue, it filters nothing.
cd "$SLURM_ANSWERS" || exit 1
program=${0##*/}
echo "$program $*" >>calls
read -r cluster <clusters
case $1 in --clusters=*) cluster=${1#*=} ;; esac

waited=0
while [ -e "$cluster.$program.hangs" ] && [ $((waited += 1)) -le 1200 ]; do sleep 0.1; done
if [ -e "$program.fails" ]; then
  echo "$program: error: Connection refused" >&2
  exit 1
fi

case "$program $*" in
"sacctmgr "*" clusters "*) cat clusters ;;
"sacctmgr "*) if [ -e level ]; then cat level; else echo Operator; fi ;;
"scontrol show config") echo "ClusterName             = $cluster" ;;
"scontrol "*" show job "*) echo "JobId=$4 JobName=test" ;;
"scontrol "*" batch_script "*) if [ -e "$4.sh" ]; then cat "$4.sh"; else printf '#!/bin/sh\nsrun "job %s"\n' "$4"; fi ;;
sdiag*) if [ -e backlog ]; then echo "DBD Agent queue size: 7"; else echo "DBD Agent queue size: 0"; fi ;;
*) if [ -e "$cluster.$program" ]; then cat "$cluster.$program"; else echo '{"jobs": [], "sinfo": []}'; fi ;;
esac
