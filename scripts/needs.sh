# shellcheck shell=bash
# Finds out which tools are missing, and installs them where it may. Sourced by the other scripts, from the
# repository's root.

missing_packages=()

die() {
    printf '%s\n' "$@" >&2
    exit 1
}

have() {
    command -v "$1" >/dev/null
}

# need PACKAGE COMMAND...: notes the Debian package as missing unless the command succeeds.
need() {
    "${@:2}" >/dev/null 2>&1 || missing_packages+=("$1")
}

has_c_header() {
    cc -E - <<<"#include <$1>"
}

# at_least VERSION MINIMUM
at_least() {
    printf '%s\n' "$2" "$1" | sort --version-sort --check=quiet
}

# Installs the packages that `need` has noted, or stops and names them.
install_missing() {
    ((${#missing_packages[@]})) || return 0
    local packages=${missing_packages[*]} as_root=(env DEBIAN_FRONTEND=noninteractive)
    have apt-get || die "Install the equivalents of these Debian packages, then run this again: $packages"
    if ((EUID != 0)); then
        sudo --non-interactive true 2>/dev/null ||
            die "These packages are missing, and installing them needs root: $packages" \
                "Run: sudo apt-get update && sudo apt-get install $packages"
        as_root=(sudo --non-interactive "${as_root[@]}")
    fi
    echo "Installing $packages" >&2
    # One unreachable repository fails the update, though the others may well have the packages.
    "${as_root[@]}" apt-get update -qq >&2 || true
    "${as_root[@]}" apt-get install -qq --yes --no-install-recommends "${missing_packages[@]}" >&2 ||
        die "apt-get could not install these missing packages: $packages"
    missing_packages=()
}

# What building the workspace takes: Rust, and the tools that compile zstd and librdkafka.
need_build_tools() {
    local wanted found
    wanted=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
    have cargo || PATH=$PATH:$HOME/.cargo/bin
    found=$(cargo --version 2>/dev/null) || die "Rust $wanted or later is missing. Install it from https://rustup.rs"
    at_least "$(cut -d' ' -f2 <<<"$found")" "$wanted" ||
        die "Rust $wanted or later is needed, but this is $found. Run \`rustup update\`, or see https://rustup.rs"
    need gcc have cc
    need g++ have c++
    need libc6-dev has_c_header stdio.h
    need make have make
    need pkg-config have pkg-config
    need zlib1g-dev has_c_header zlib.h
}

has_go() {
    at_least "$(cd / && go env GOVERSION)" go1.21
}

# From 1.21 on, Go fetches the newer toolchain that go.mod asks for.
check_go() {
    has_go || die "The Go clients need Go 1.21 or later, but this is $(go version). See https://go.dev/dl"
}
