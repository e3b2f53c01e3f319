#!/bin/sh
# Makes each secret that is missing, and the deployment's own broker accounts. It runs before every start.
set -eu
. /deploy/mosquitto/common.sh

[ "$TWIN_PREFIX" != chargers ] || fail "CHARGETWIN_TWIN_PREFIX cannot be chargers, since devices may always write there."
check_esphome_accounts /accounts/each
printf '%s\n' "prefix=$PREFIX" "twin_prefix=$TWIN_PREFIX" "home_assistant_prefix=$HOME_ASSISTANT_PREFIX" |
    put_secret /secrets/chargetwin/prefixes

for name in chargetwin/token chargetwin/read_token chargetwin/broker_password mosquitto/reader_password postgres/password; do
    ensure_secret "/secrets/$name"
done
# The broker's session then outlives a restore. An id that comes with the database would leave one behind, still queueing.
[ -s /secrets/chargetwin/client_id ] || echo "chargetwin-$(new_password | cut -c1-16)" | put_secret /secrets/chargetwin/client_id
echo "postgresql://chargetwin:$(cat /secrets/postgres/password)@postgres:5432/chargetwin" | put_secret /secrets/chargetwin/db
printf '%s\n' "-u @reader" "-P $(cat /secrets/mosquitto/reader_password)" | put_secret /secrets/mosquitto/mosquitto_sub

lock_accounts
save_account @service "$(cat /secrets/chargetwin/broker_password)" "$(cat /deploy/mosquitto/service.acl)"
save_account @reader "$(cat /secrets/mosquitto/reader_password)" "$(cat /deploy/mosquitto/reader.acl)"
# The simulated fleet publishes for many devices on one connection, so its account exists only while DEMO is set.
if [ "${DEMO:-0}" = 0 ]; then
    delete_account @demo
    rm -f /secrets/demo/broker_password
else
    ensure_secret /secrets/demo/broker_password
    save_account @demo "$(cat /secrets/demo/broker_password)" "topic write chargers/+/+"
fi
gather_accounts
