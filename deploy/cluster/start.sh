#!/bin/sh
# Starts RabbitMQ with the workers' account.
set -eu

# One open file for each connected device: 65,536, or as many as the host allows.
# shellcheck disable=SC3045 # BusyBox has these options
ulimit -n 65536 2>/dev/null || ulimit -n "$(ulimit -Hn)"

# RabbitMQ takes its first account's password from a variable, but not from a file.
RABBITMQ_DEFAULT_PASS=$(cat /secrets/password)
export RABBITMQ_DEFAULT_PASS
exec docker-entrypoint.sh rabbitmq-server
