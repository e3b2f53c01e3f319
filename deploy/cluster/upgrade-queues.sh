#!/bin/sh
# Has queues that 0.3.0 made set aside a message which cannot be delivered, as later ones do by their own arguments.
set -eu
rabbitmqctl --silent set_policy --vhost "${1-/}" --apply-to queues chargetwin '^chargetwin\.(shard\.|relay$)' '{
    "delivery-limit": 20,
    "dead-letter-exchange": "",
    "dead-letter-routing-key": "chargetwin.undelivered",
    "dead-letter-strategy": "at-least-once",
    "overflow": "reject-publish"
}'
