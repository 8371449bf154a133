FROM rust:1.95.0-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --bin tailwatch

FROM debian:12.11-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl libssl3 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home --home-dir /var/lib/tailwatch tailwatch
COPY --from=build /source/target/release/tailwatch /usr/local/bin/
COPY config/tailwatch.toml /etc/tailwatch/
ENV TAILWATCH_CONFIG=/etc/tailwatch/tailwatch.toml
USER 10001
WORKDIR /var/lib/tailwatch
VOLUME /var/lib/tailwatch
EXPOSE 9470
HEALTHCHECK --interval=5s --start-period=60s CMD ["curl", "--fail", "--silent", "http://127.0.0.1:9470/readyz"]
ENTRYPOINT ["tailwatch"]
CMD ["run"]
