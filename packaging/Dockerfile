# From the repository's root: docker build --file packaging/Dockerfile --tag anabranch .

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked && strip target/release/anabranch

FROM debian:bookworm-slim
RUN groupadd --gid 10001 anabranch \
    && useradd --uid 10001 --gid anabranch --home-dir /var/lib/anabranch anabranch \
    && install -d -o anabranch -g anabranch -m 0750 /var/lib/anabranch
COPY --from=build /source/target/release/anabranch /usr/bin/anabranch
USER 10001:10001
WORKDIR /var/lib/anabranch
VOLUME /var/lib/anabranch
EXPOSE 9092
ENTRYPOINT ["anabranch"]
CMD ["--data-dir=/var/lib/anabranch", "--listen=0.0.0.0:9092", "--advertise=127.0.0.1:9092"]
