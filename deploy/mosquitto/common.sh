# shellcheck shell=sh
# Secrets and broker accounts. An account is two files in /accounts/each: its password's hash and its rights.
# Accounts that are not devices start with @, which no device id can.
umask 077
export LC_ALL=C

fail() {
    printf '%s\n' "$1" >&2
    exit 2
}

# get_prefix VARIABLE DEFAULT prints a prefix from deploy/prefixes.env without outer slashes, as the service reads it.
get_prefix() {
    value=$(printenv "$1") || true
    value=${value:-$2}
    case $value in
    *[+\#[:cntrl:]]* | [\$\ ]*) fail "$1 must be a topic without +, # or control characters, and not start with \$ or a space." ;;
    *[!/]*) printf '%s\n' "$value" | sed 's|^/*||; s|/*$||' ;;
    *) fail "$1 must have at least one topic level, such as $2." ;;
    esac
}

PREFIX=$(get_prefix CHARGETWIN_PREFIX chargers)
TWIN_PREFIX=$(get_prefix CHARGETWIN_TWIN_PREFIX twins)
HOME_ASSISTANT_PREFIX=$(get_prefix CHARGETWIN_HOME_ASSISTANT_PREFIX homeassistant)
export PREFIX TWIN_PREFIX HOME_ASSISTANT_PREFIX

new_password() {
    od -An -N24 -tx1 /dev/urandom | tr -d ' \n'
}

# Whole or absent, and readable by whichever user a container runs as: the volume is what keeps it private.
put_secret() {
    rm -f "$1.new"
    cat >"$1.new"
    chmod 444 "$1.new"
    sync "$1.new"
    mv -f "$1.new" "$1"
}

ensure_secret() {
    [ -s "$1" ] || printf '%s\n' "$(new_password)" | put_secret "$1"
}

# Mosquitto drops root before it reads its files, and wants them to be its own.
give_to_broker() {
    [ "$(id -u)" != 0 ] || chown -R mosquitto:mosquitto "$@"
}

lock_accounts() {
    mkdir -p /accounts/each
    exec 9>/accounts/lock
    flock 9
}

# save_account NAME PASSWORD RIGHTS
save_account() {
    printf '%s:%s\n' "$1" "$2" >/accounts/hashing
    mosquitto_passwd -U /accounts/hashing
    printf 'user %s\n%s\n' "$1" "$3" >"/accounts/each/$1.acl"
    mv /accounts/hashing "/accounts/each/$1.passwords"
}

delete_account() {
    rm -f "/accounts/each/$1.acl" "/accounts/each/$1.passwords"
}

# Accounts store their rights under the default prefixes, so that they and their exports survive a change of prefix.
# This repeats each such right under the configured prefix. The stored right stays, so that the service can list a device
# that still publishes under `chargers` as a near miss.
expand_prefixes() {
    awk 'BEGIN {
        configured["chargers"] = ENVIRON["PREFIX"]
        configured["twins"] = ENVIRON["TWIN_PREFIX"]
        configured["homeassistant"] = ENVIRON["HOME_ASSISTANT_PREFIX"]
    }
    { print }
    /^topic write [^\/]+\// {
        level = substr($3, 1, index($3, "/") - 1)
        if ((level in configured) && configured[level] != level)
            print "topic write " configured[level] substr($0, index($0, "/"))
    }' "$1"
}

gather_accounts() {
    find /accounts/each -name '*.passwords' -exec cat {} + >/accounts/passwords.new
    find /accounts/each -name '*.acl' -exec cat {} + >/accounts/acl.stored
    expand_prefixes /accounts/acl.stored >/accounts/acl.new
    for kind in acl passwords; do
        give_to_broker "/accounts/$kind.new"
        sync "/accounts/$kind.new"
        mv "/accounts/$kind.new" "/accounts/$kind"
    done
}

# check_esphome_accounts DIRECTORY fails if a node there may write all of NAME/#, and NAME starts a configured prefix.
check_esphome_accounts() {
    for prefix in "$PREFIX" "$TWIN_PREFIX" "$HOME_ASSISTANT_PREFIX"; do
        node=${prefix%%/*}
        if grep -Fxqs "topic readwrite $node/#" "$1/$(printf '%s' "$node" | tr : =).acl"; then
            fail "The ESPHome account $node could write every topic under the prefix $prefix. Choose another prefix in deploy/prefixes.env."
        fi
    done
}

# It reads the accounts again, and disconnects whoever no longer has one.
# Mosquitto saves a session without its password. If it reloads before that session's client is back, it takes away the
# session's rights, and drops its messages without a word. So it reloads only while the service is there.
reload_broker() {
    exec 9>&- # others may change accounts while this waits
    give_up=$(($(date +%s) + 20))
    until timeout 5 wget -q -Y off -O /dev/null http://chargetwin:8000/readyz 2>/dev/null; do
        if [ "$(date +%s)" -ge "$give_up" ]; then
            echo "Saved, but not in force, since the service is not ready. Run: docker compose restart mosquitto" >&2
            exit 1
        fi
        sleep 1
    done
    kill -HUP "$(cat /accounts/broker.pid)"
}
