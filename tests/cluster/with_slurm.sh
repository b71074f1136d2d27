#!/usr/bin/env bash
# Run a command beside a real single-node Slurm, and stop Slurm when it ends: with_slurm.sh COMMAND...
# Both live in namespaces of their own, whose only network is loopback and whose processes all end with this script.
set -euo pipefail
PATH="$PATH:/usr/sbin:/sbin"

fail() {
    echo "Error: $*" >&2
    exit 1
}

if [[ "${1:-}" != --inside ]]; then
    (($#)) || fail "give the command to run: $0 COMMAND..."
    for program in slurmctld slurmd sbatch munged mungekey ip unshare; do
        command -v "$program" >/dev/null ||
            fail "$program is missing. Run: apt-get install --no-install-recommends slurmctld slurmd slurm-client munge iproute2"
    done
    ((EUID == 0)) || fail "slurmd and the namespaces need root."
    unshare --net --pid --fork --mount-proc true || fail "this machine allows no new namespaces (CAP_SYS_ADMIN)."
    state="$(mktemp -d /tmp/crownflow-slurm.XXXXXX)" # short: the sockets in it have a limit of 108 bytes
    trap 'rm -rf "$state"' EXIT
    unshare --net --pid --fork --mount-proc --propagation private --kill-child bash "$0" --inside "$state" "$@"
    exit
fi

state="$2"
shift 2
chmod 755 "$state" # munged insists
mkdir "$state/controller" "$state/node"
ip link set lo up
ip address add 127.0.0.2/8 dev lo # with 127.0.0.1 alone, glibc tells Slurm that there is no IPv4

# Snakemake hides SLURM_CONF from srun, which then looks in the usual place. Only our namespace sees this mount.
mount --bind "$state" /etc/slurm
export SLURM_CONF="$state/slurm.conf"
cat >"$SLURM_CONF" <<CONF
ClusterName=crownflow
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
MessageTimeout=60
MinJobAge=3600
GresTypes=gpu
NodeName=node NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000 Gres=gpu:1
PartitionName=main Nodes=node Default=YES State=UP
CONF
# Slurm schedules this GPU like any other. No device is behind it, so the networks run on the processor.
echo "Name=gpu File=/dev/null" >"$state/gres.conf"

mungekey --create --keyfile "$state/munge.key"
munged --key-file "$state/munge.key" --socket "$state/munge.socket" --pid-file "$state/munged.pid" \
    --log-file "$state/munged.log" --seed-file "$state/munged.seed"
slurmctld -D >"$state/slurmctld.log" 2>&1 &
slurmd -D -N node >"$state/slurmd.log" 2>&1 &

deadline=$((SECONDS + 60))
until [[ "$(sinfo --noheader --format=%T 2>/dev/null)" == idle ]]; do
    if ((SECONDS > deadline)); then
        tail -n 20 "$state"/*.log >&2
        fail "Slurm did not start. Its logs are above."
    fi
    sleep 1
done

status=0
"$@" || status=$?
((status == 0)) || tail -n 20 "$state"/slurm*.log >&2
exit "$status"
