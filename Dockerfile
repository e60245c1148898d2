# Builds the image from source. Dockerfile.local makes the same one from a
# binary compiled outside Docker.
ARG GO_IMAGE=golang:1.26
FROM ${GO_IMAGE} AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -ldflags='-s -w' -o /out/covey ./cmd/covey && mkdir /out/data

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/covey /usr/local/bin/
# A new volume takes its owner from this folder.
COPY --from=build --chown=65532:65532 /out/data /var/lib/covey
USER 65532:65532
EXPOSE 8080 8443 8443/udp 9080 7946 7946/udp
ENTRYPOINT ["covey"]
