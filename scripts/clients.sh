# shellcheck shell=bash
# Builds the programs in compat-tests/clients, with their libraries, in the build directory. Sourced by the other
# scripts after scripts/needs.sh, from the repository's root.

ANABRANCH_CLIENTS=$(realpath --canonicalize-missing "${CARGO_TARGET_DIR:-target}")/clients
export ANABRANCH_CLIENTS
# From 1.21 on, Go fetches the newer toolchain that go.mod asks for.
export GOTOOLCHAIN=${GOTOOLCHAIN:-auto}

has_jdk_17() {
    at_least "$(javac -version 2>&1 | sed -n 's/^javac \([0-9]*\).*/\1/p')" 17
}

has_python() {
    python3 -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))'
}

# has_node MINIMUM
has_node() {
    at_least "$(node --version)" "v$1"
}

# once STEP INPUT...: runs the function STEP, unless it has succeeded with these files and this script as they are.
once() {
    local stamp=$ANABRANCH_CLIENTS/$1.done inputs
    inputs=$(echo "$ANABRANCH_CLIENTS" && sha256sum "${@:2}" scripts/clients.sh)
    [[ -f $stamp && $(<"$stamp") == "$inputs" ]] && return
    echo "compat-tests/clients: ${1//_/ }" >&2
    rm -f "$stamp"
    "$1" >&2
    echo "$inputs" >"$stamp"
}

build_java() {
    local from=compat-tests/clients/java to=$ANABRANCH_CLIENTS/java profile sources
    rm -rf "$to"
    for profile in java-3 java-4; do
        mvn --batch-mode --quiet --file $from/pom.xml --activate-profiles $profile dependency:copy-dependencies \
            -DoutputDirectory="$to/$profile"
        sources=("$from/Client.java")
        [[ $profile == java-3 ]] || sources+=("$from/WordCount.java")
        javac -Xlint:all -Werror -proc:none -cp "$to/$profile/*" -d "$to/$profile-classes" "${sources[@]}"
        jar --create --file "$to/$profile/programs.jar" -C "$to/$profile-classes" .
    done
}

build_go() {
    go build -C compat-tests/clients/go -o "$ANABRANCH_CLIENTS/go/client" ./client
}

pip_install() {
    "$ANABRANCH_CLIENTS/python/venv/bin/pip" install --quiet --disable-pip-version-check --no-deps --no-compile \
        --requirement "compat-tests/clients/python/$1"
}

install_python_libraries() {
    rm -f "$ANABRANCH_CLIENTS/install_python_linters.done"
    python3 -m venv --clear "$ANABRANCH_CLIENTS/python/venv"
    pip_install requirements.txt
}

install_python_linters() {
    pip_install requirements-lint.txt
}

npm_install() {
    mkdir -p "$ANABRANCH_CLIENTS/node"
    cp compat-tests/clients/node/package*.json "$ANABRANCH_CLIENTS/node/"
    (cd "$ANABRANCH_CLIENTS/node" && npm ci --ignore-scripts --no-audit --no-fund --loglevel error "$@")
}

install_node_libraries() {
    rm -f "$ANABRANCH_CLIENTS/install_node_linters.done"
    npm_install --omit dev
}

install_node_linters() {
    npm_install --include dev
}

# Installs the toolchains, with whatever else `need` has noted, and brings the programs up to date.
need_clients() {
    need default-jdk-headless has_jdk_17
    need maven have mvn
    need golang-go have go
    need python3-venv has_python
    need nodejs have node
    need npm have npm
    install_missing
    has_jdk_17 || die "The Java clients need a JDK 17 or later as \`javac\`."
    check_go
    has_python || die "The Python clients need Python 3.11 or later as \`python3\`, with its venv module."
    has_node 18 || die "KafkaJS needs Node.js 18 or later, but this is $(node --version). See https://nodejs.org"

    local from=compat-tests/clients language failed=()
    local -A jobs
    mkdir -p "$ANABRANCH_CLIENTS"
    once build_java $from/java/* &
    jobs[java]=$!
    once build_go $from/go/go.* $from/go/client/* &
    jobs[go]=$!
    once install_python_libraries $from/python/requirements.txt &
    jobs[python]=$!
    once install_node_libraries $from/node/package*.json &
    jobs[node]=$!
    for language in "${!jobs[@]}"; do
        wait "${jobs[$language]}" || failed+=("$from/$language")
    done
    ((${#failed[@]} == 0)) || die "Could not set up ${failed[*]}. The cause is above."
    cp $from/python/*.py "$ANABRANCH_CLIENTS/python/"
    # Node looks for libraries beside the source.
    cp $from/node/*.js $from/node/tsconfig.json "$ANABRANCH_CLIENTS/node/"
}

# Follows need_clients, whose javac is Java's linter.
lint_clients() {
    local from=compat-tests/clients venv=$ANABRANCH_CLIENTS/python/venv/bin unformatted
    unformatted=$("$(go env -C $from/go GOROOT)/bin/gofmt" -l $from/go)
    [[ -z $unformatted ]] || die "gofmt would change:" "$unformatted"
    go vet -C $from/go ./...

    once install_python_linters $from/python/requirements-lint.txt
    "$venv/ruff" format --no-cache --check $from/python
    "$venv/ruff" check --no-cache $from/python
    "$venv/mypy" --config-file $from/python/pyproject.toml --cache-dir "$ANABRANCH_CLIENTS/python/mypy" $from/python

    has_node 20.19 || die "ESLint needs Node.js 20.19 or later, but this is $(node --version). See https://nodejs.org"
    once install_node_linters $from/node/package*.json
    (cd "$ANABRANCH_CLIENTS/node" && node_modules/.bin/eslint --max-warnings 0 . && node_modules/.bin/tsc)
}
