#!/bin/sh
# Adds and removes the broker's accounts while it runs.
set -eu
. /deploy/mosquitto/common.sh

USAGE="Usage: accounts.sh COMMAND
  add ID [--esphome] [--tasmota] [--topic FILTER]...   a device; prints its credentials, new ones if it had some
  add-reader NAME [--home-assistant]                   an account @NAME that subscribes
  remove ID | @NAME
  list
  export >FILE, import <FILE                           a backup of the accounts that were added"

check_name() {
    case $1 in
    . | ..) fail "A name cannot be . or .., which no address can hold." ;;
    "" | *[!A-Za-z0-9_.:-]*) fail "A name is made of letters, digits and _ . : - only." ;;
    esac
    [ ${#1} -le 64 ] || fail "A name has at most 64 characters."
}

# Mosquitto's password file cannot hold a colon in a user name.
user_name() {
    printf '%s' "$1" | tr : =
}

check_not_standing() {
    case $1 in
    @service | @reader | @demo) fail "$1 is one of the deployment's own accounts." ;;
    esac
}

allow() {
    rights="$rights
topic $1 $2"
}

allow_esphome() {
    case $1 in
    twins | chargers | homeassistant | esphome | tasmota | tele | stat | cmnd | v3 | application | \
        "${PREFIX%%/*}" | "${TWIN_PREFIX%%/*}" | "${HOME_ASSISTANT_PREFIX%%/*}")
        fail "An ESPHome node writes under its own name, and $1/ belongs to others; rename the node."
        ;;
    esac
    allow readwrite "$1/#"
}

allow_topic() {
    case $1 in
    *[![:print:]]*) fail "A topic must be printable ASCII." ;;
    "" | twins | twins/* | "$TWIN_PREFIX" | "$TWIN_PREFIX"/* | [+\#\$\ ]*)
        fail "A topic must start with a level of its own, other than $TWIN_PREFIX."
        ;;
    *\#?* | *[!/]\# | *[!/]+* | *+[!/]*) fail "A topic may have + only as a whole level, and # only as the last." ;;
    esac
    allow write "$1"
}

grant() {
    password=$(new_password)
    save_account "$1" "$password" "$rights"
    gather_accounts
    printf 'username: %s\npassword: %s\n' "$1" "$password"
    reload_broker
}

add_device() {
    device=$1
    shift
    check_name "$device"
    allow write "chargers/$device/+"
    while [ $# -gt 0 ]; do
        case $1 in
        --esphome) allow_esphome "$device" ;;
        --tasmota)
            allow write "tele/$device/+"
            allow write "stat/$device/+"
            allow read "cmnd/$device/#"
            ;;
        --topic)
            allow_topic "${2-}"
            shift
            ;;
        *) fail "$USAGE" ;;
        esac
        shift
    done
    grant "$(user_name "$device")"
}

add_reader() {
    check_name "${1#@}"
    check_not_standing "@${1#@}"
    rights=$(cat /deploy/mosquitto/reader.acl)
    case $#:${2-} in
    1:) ;;
    2:--home-assistant) allow write homeassistant/status ;;
    *) fail "$USAGE" ;;
    esac
    grant "@$(user_name "${1#@}")"
}

remove() {
    check_name "$(printf '%s' "${1#@}" | tr '=' :)"
    check_not_standing "$1"
    [ -e "/accounts/each/$(user_name "$1").passwords" ] || fail "There is no account $1."
    delete_account "$(user_name "$1")"
    gather_accounts
    reload_broker
}

# The deployment's own accounts are left out: their passwords belong to this installation's secrets.
export_accounts() {
    rm -rf /accounts/packing
    cp -R /accounts/each /accounts/packing
    for account in @service @reader @demo; do
        rm -f "/accounts/packing/$account.acl" "/accounts/packing/$account.passwords"
    done
    tar -c -f - -C /accounts packing
}

import_accounts() {
    rm -rf /accounts/packing
    tar -x -f - -C /accounts packing || fail "That is not a whole export of accounts. Nothing was changed."
    check_esphome_accounts /accounts/packing
    cp -R /accounts/packing/. /accounts/each/
    gather_accounts
    reload_broker
}

rights=
lock_accounts
case ${1-}:$# in
add:1 | add-reader:1) fail "$USAGE" ;;
add:*) shift && add_device "$@" ;;
add-reader:*) shift && add_reader "$@" ;;
remove:2) remove "$2" ;;
list:1) cut -d: -f1 /accounts/passwords | sort ;;
export:1) export_accounts ;;
import:1) import_accounts ;;
*) fail "$USAGE" ;;
esac
