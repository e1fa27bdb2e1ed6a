# shellcheck shell=bash
# What the console's test and its linters need. Sourced by the other scripts after scripts/needs.sh and
# scripts/clients.sh, from the repository's root.

has_browser() {
    have "${ANABRANCH_BROWSER:-chromium}"
}

need_browser() {
    need chromium has_browser
    install_missing
    has_browser || die "The console's test needs Chromium: as \`chromium\` on PATH, or named by ANABRANCH_BROWSER."
}

# Follows lint_clients, which installs ESLint and TypeScript. They look for their libraries beside the source.
lint_console() {
    local to=$ANABRANCH_CLIENTS/console tools=$ANABRANCH_CLIENTS/node/node_modules
    rm -rf "$to"
    cp -r broker/console "$to"
    ln -s "$tools" "$to/node_modules"
    echo '{"type": "module"}' >"$to/package.json"
    (cd "$to" && "$tools/.bin/eslint" --max-warnings 0 . && "$tools/.bin/tsc")
}
