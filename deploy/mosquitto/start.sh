#!/bin/sh
# Starts Mosquitto on copies of its files, since it drops root and may not be able to read the host's.
set -eu
. /deploy/mosquitto/common.sh

rm -rf /mosquitto/run
mkdir /mosquitto/run
cp /deploy/mosquitto/mosquitto.conf /mosquitto/run/
if [ -e /deploy/mosquitto/tls/server.crt ]; then
    cp /deploy/mosquitto/tls/server.crt /deploy/mosquitto/tls/server.key /mosquitto/run/
    cat /deploy/mosquitto/tls.conf >>/mosquitto/run/mosquitto.conf
    if [ -e /deploy/mosquitto/tls/clients-ca.crt ]; then
        cp /deploy/mosquitto/tls/clients-ca.crt /mosquitto/run/
        cat /deploy/mosquitto/client-certificates.conf >>/mosquitto/run/mosquitto.conf
    fi
fi
give_to_broker /mosquitto/run /mosquitto/data

# One open file for each connected device: 65,536, or as many as the host allows.
# shellcheck disable=SC3045 # BusyBox has these options
ulimit -n 65536 2>/dev/null || ulimit -n "$(ulimit -Hn)"

echo $$ >/accounts/broker.pid
exec mosquitto -c /mosquitto/run/mosquitto.conf
