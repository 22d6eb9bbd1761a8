#!/usr/bin/env bash
# Runs a command while a private Slurm cluster listens on the loopback interface, so that tests can submit real jobs.
#
#     tests/with_slurm.sh pytest -m slow
#
# Starting the daemons needs root, and Debian's slurm-wlm and munge. Without those, the command runs all the same, and
# the tests that need Slurm skip. They never submit to a cluster of yours.
set -euo pipefail

if [ "$(id -u)" != 0 ] || ! hash slurmctld slurmd munged 2>/dev/null; then
  echo "Slurm's daemons cannot be started here, so the tests that submit jobs will skip." >&2
  exec "$@"
fi

cluster=$(mktemp -d)
chmod go+rx "$cluster"
daemons=()

stop_cluster() {
  scancel --me 2>/dev/null || true
  kill "${daemons[@]}" 2>/dev/null || true
  wait
  rm -rf "$cluster"
}

start_daemon() {
  "$@" >>"$cluster/output.log" 2>&1 &
  daemons+=("$!")
}

wait_until() {
  for _ in $(seq 150); do
    "$@" && return
    sleep 0.2
  done
  echo "Slurm did not start:" >&2
  cat "$cluster"/*.log >&2
  exit 1
}

both_nodes_are_idle() {
  [ "$(sinfo --noheader --states=idle --format=%D 2>/dev/null)" = 2 ]
}

free_port() {
  python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'
}

export SLURM_CONF="$cluster/slurm.conf"
{
  echo "ClusterName=eegjax-tests"
  # The daemons listen on the loopback interface alone.
  echo "SlurmctldHost=$(hostname --short)(127.0.0.1)"
  echo "SlurmctldPort=$(free_port)"
  echo "CommunicationParameters=NoCtldInAddrAny,NoInAddrAny"
  # They keep all their files in the temporary folder. Slurm replaces %n with the node's name.
  echo "AuthInfo=socket=$cluster/munge.sock"
  echo "StateSaveLocation=$cluster/controller"
  echo "SlurmctldPidFile=$cluster/controller.pid"
  echo "SlurmctldLogFile=$cluster/controller.log"
  echo "SlurmdSpoolDir=$cluster/%n"
  echo "SlurmdPidFile=$cluster/%n.pid"
  echo "SlurmdLogFile=$cluster/%n.log"
  # A container may have no cgroups, and its hardware is not what the nodes claim.
  echo "ProctrackType=proctrack/linuxproc"
  echo "TaskPlugin=task/none"
  echo "SlurmdParameters=config_overrides"
  echo "ReturnToService=2"
  echo "SelectType=select/cons_tres"
  echo "SelectTypeParameters=CR_Core"
  for node in left right; do
    echo "NodeName=$node NodeHostname=localhost NodeAddr=127.0.0.1 Port=$(free_port) CPUs=1 RealMemory=8000"
  done
  echo "PartitionName=tests Nodes=left,right Default=YES State=UP"
} >"$SLURM_CONF"

trap stop_cluster EXIT
install --mode=600 <(head --bytes=128 /dev/urandom) "$cluster/munge.key"
start_daemon munged --foreground --force --socket="$cluster/munge.sock" --key-file="$cluster/munge.key" \
  --pid-file="$cluster/munge.pid" --seed-file="$cluster/munge.seed"
wait_until test -S "$cluster/munge.sock"
start_daemon slurmctld -D
start_daemon slurmd -D -N left
start_daemon slurmd -D -N right
wait_until both_nodes_are_idle

EEGJAX_TEST_SLURM=1 "$@"
