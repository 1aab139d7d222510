# shellcheck shell=bash
# Sourced by the other scripts: stop at the first failure, and work in the checkout's root.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

fail() {
    echo "${0##*/}: $*" >&2
    exit 1
}

can_be_root() {
    ((EUID == 0)) || command -v sudo >/dev/null
}

# as_root [VARIABLE=VALUE]... COMMAND...
as_root() {
    can_be_root || fail "sudo is not installed; run this as root: $*"
    if ((EUID == 0)); then
        env "$@"
    else
        # Root's bytecode would stay in the checkout, where its owner cannot remove it.
        sudo env PYTHONDONTWRITEBYTECODE=1 "$@"
    fi
}
