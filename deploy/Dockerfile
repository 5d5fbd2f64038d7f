# From the project's root: docker build -f deploy/Dockerfile -t weir:local .
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=scratch

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
# Linked statically, so that it runs on any base or none.
ENV RUSTFLAGS="-C target-feature=+crt-static -C strip=symbols"

# The dependencies, around an empty program. This layer stays until they change.
COPY Cargo.toml Cargo.lock ./
RUN mkdir src benches \
 && echo 'fn main() {}' | tee build.rs src/main.rs benches/rls.rs > benches/rules.rs \
 && cargo build --profile dist --locked --target "$(rustc --print host-tuple)"

COPY build.rs ./
COPY proto proto
COPY src src
# Cargo goes by the files' times, which may be earlier than those of the empty program.
RUN touch build.rs src/main.rs \
 && target=$(rustc --print host-tuple) \
 && cargo build --profile dist --locked --target "$target" \
 && mkdir -p /out /folders/tmp \
 && chmod 1777 /folders/tmp \
 && cp "target/$target/dist/weir" /out/ \
 && ln -s weir /out/ratelimit

FROM ${RUNTIME_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /folders/ /
COPY --from=build /out/ /bin/
USER 65534:65534
EXPOSE 8080 8081 6070
HEALTHCHECK --interval=5s --timeout=3s CMD ["/bin/weir", "healthcheck"]
ENTRYPOINT ["/bin/weir"]
