#!/bin/sh
# Joins the Redis hosts given as arguments into a Cluster with one replica for each primary.
set -eu

address() { getent ahostsv4 "$1" | { read -r ip _ && echo "$ip"; }; }

if redis-cli -h "$1" cluster info | grep -q '^cluster_slots_assigned:0'; then
  for host; do echo "$(address "$host"):6379"; done |
    xargs redis-cli --cluster-yes --cluster-replicas 1 --cluster create
else
  # A restart may have given the nodes new addresses.
  for host; do
    for other; do redis-cli -h "$host" cluster meet "$(address "$other")" 6379 >/dev/null; done
  done
fi

for host; do
  until redis-cli -h "$host" cluster info | grep -q '^cluster_state:ok'; do sleep 1; done
done
