FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH VERSION=devel
RUN GOOS=$TARGETOS GOARCH=$TARGETARCH make static VERSION=$VERSION && mkdir -p bin/state

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/bin/static/keyway /usr/local/bin/keyway
COPY --from=build --chown=65532:65532 /src/bin/state /var/lib/keyway
USER 65532:65532
EXPOSE 9191 9193
ENTRYPOINT ["/usr/local/bin/keyway"]
CMD ["serve", "-c", "/etc/keyway/keyway.yaml"]
