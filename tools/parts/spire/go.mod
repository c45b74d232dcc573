module github.com/keyway/keyway/tools/parts/spire

go 1.26.7

require github.com/spiffe/spire v1.13.3
