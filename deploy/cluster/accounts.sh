#!/bin/sh
# Adds and removes RabbitMQ's accounts while it runs. Accounts that are not devices start with @, which no id can.
set -eu
export LC_ALL=C

USAGE="Usage: accounts.sh COMMAND
  add ID            a device; prints its credentials, new ones if it had some
  add-reader NAME   an account @NAME that subscribes
  remove ID | @NAME
  list
  apply-prefixes    updates every account's rights after a change to deploy/prefixes.env"
SUBSCRIPTIONS='^mqtt-subscription-'

fail() {
    printf '%s\n' "$1" >&2
    exit 2
}

ctl() {
    verb=$1
    shift
    rabbitmqctl --silent "$verb" -- "$@"
}

check_name() {
    case $1 in
    . | ..) fail "A name cannot be . or .., which no address can hold." ;;
    "" | *[!A-Za-z0-9_.:-]*) fail "A name is made of letters, digits and _ . : - only." ;;
    esac
    [ ${#1} -le 64 ] || fail "A name has at most 64 characters."
}

# The MQTT plugin reads what stands before a colon in a user name as a virtual host.
user_name() {
    printf '%s' "$1" | tr : =
}

list() {
    users=$(ctl list_users)
    printf '%s\n' "$users" | cut -f1 | sort
}

exists() {
    [ "$1" != @service ] || fail "@service is the workers' own account."
    users=$(list) || exit
    printf '%s\n' "$users" | grep -Fxq -e "$1"
}

# On standard input, to stay out of process lists. RabbitMQ 4's add_user and change_password read that only when given a
# name and nothing else, not even the -- that a name starting with - needs. So this makes the call that they would make.
set_password() {
    if exists "$1"; then verb=change_password; else verb=add_user; fi
    printf 'ok = rabbit_auth_backend_internal:%s(<<"%s">>, <<"%s">>, <<"accounts.sh">>).\n' "$verb" "$1" "$2" |
        rabbitmqctl eval >/dev/null
}

# Prints the routing key of topic $1 as a regular expression.
build_key_pattern() {
    printf '%s\n' "$1" | sed 's|^/*||; s|/*$||; s|/|.|g; s/[][\.^$*+?(){}|]/\\&/g'
}

set_topic_rights() {
    case $1 in
    @*)
        prefix=$(build_key_pattern "${CHARGETWIN_HOME_ASSISTANT_PREFIX:-homeassistant}")
        ctl set_topic_permissions "$1" amq.topic "^$prefix\\.status\\z" '.*'
        ;;
    *)
        prefix=$(build_key_pattern "${CHARGETWIN_PREFIX:-chargers}")
        device=$(build_key_pattern "$1" | tr '=' :)
        ctl set_topic_permissions "$1" amq.topic "^$prefix\\.$device\\.(telemetry|board|status|senml)\\z" '(?!)'
        ;;
    esac
}

# Topic rights are set before the general permissions: without them, every topic is allowed.
grant() {
    password=$(od -An -N24 -tx1 /dev/urandom | tr -d ' \n')
    set_password "$1" "$password"
    set_topic_rights "$1"
    ctl set_permissions "$1" "$SUBSCRIPTIONS" "$SUBSCRIPTIONS|^amq\\.topic\$" "$SUBSCRIPTIONS|^amq\\.topic\$"
    printf 'username: %s\npassword: %s\n' "$1" "$password"
}

# Only accounts that `grant` made are updated; they are recognised by their permissions.
apply_prefixes() {
    permissions=$(rabbitmqctl --silent list_permissions)
    printf '%s\n' "$permissions" | awk -F '\t' -v pattern="$SUBSCRIPTIONS" '$2 == pattern { print $1 }' |
        while read -r user; do set_topic_rights "$user" </dev/null; done
}

case ${1-}:$# in
add:2)
    check_name "$2"
    grant "$(user_name "$2")"
    ;;
add-reader:2)
    check_name "${2#@}"
    grant "@$(user_name "${2#@}")"
    ;;
apply-prefixes:1) apply_prefixes ;;
remove:2)
    exists "$(user_name "$2")" || fail "There is no account $2."
    ctl delete_user "$(user_name "$2")"
    ;;
list:1) list ;;
*) fail "$USAGE" ;;
esac
