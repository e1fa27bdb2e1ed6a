# shellcheck shell=bash
# Provides Apache Kafka's jars. Sourced by the other scripts after scripts/needs.sh, from the repository's root.

has_java_17() {
    at_least "$(java -version 2>&1 | sed -n 's/.* version "\([0-9]*\).*/\1/p')" 17
}

# Installs Java, with whatever else `need` has noted, and exports ANABRANCH_KAFKA_LIBS. Unless that is set already, the
# jars are fetched into the build directory, once.
need_apache_kafka() {
    need default-jre-headless has_java_17
    [[ -n ${ANABRANCH_KAFKA_LIBS-} ]] || need maven have mvn
    install_missing
    has_java_17 || die "Apache Kafka needs Java 17 or later as \`java\`."
    [[ -z ${ANABRANCH_KAFKA_LIBS-} ]] || return 0

    local pom=compat-tests/apache-kafka/pom.xml libs
    libs=$(realpath --canonicalize-missing "${CARGO_TARGET_DIR:-target}")/apache-kafka
    # The copy of the pom comes last, so an interrupted or outdated fetch is done again.
    if ! cmp --silent $pom "$libs/pom.xml"; then
        echo "Fetching Apache Kafka" >&2
        rm -rf "$libs"
        mvn --batch-mode --quiet --file $pom dependency:copy-dependencies -DoutputDirectory="$libs" >&2 ||
            die "Maven could not fetch Apache Kafka."
        cp $pom "$libs/"
    fi
    export ANABRANCH_KAFKA_LIBS=$libs
}
