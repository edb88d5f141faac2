FROM rust:1.95-bookworm AS build
WORKDIR /build
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/build/target \
    cargo build --release --locked \
    && install -D --strip target/release/tenantry /out/usr/local/bin/tenantry \
    && install -D -m 644 /etc/ssl/certs/ca-certificates.crt /out/etc/ssl/certs/ca-certificates.crt

# Debian rather than an empty image, because `tenantry run` and `tenantry migrate` start commands.
FROM debian:bookworm-slim
COPY --from=build /out/ /
RUN install -d -o 65532 -g 65532 /var/lib/tenantry
USER 65532:65532
ENV TENANTRY_CONFIG=/etc/tenantry/tenantry.toml
EXPOSE 8080 9180
ENTRYPOINT ["tenantry"]
CMD ["serve"]
