//go:build long

package integration_test

import (
	"context"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/onsi/gomega"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
)

// BenchmarkRevocation times a write from its start until all of three servers
// refuse, while each also answers a few hundred other checks a second.
func BenchmarkRevocation(b *testing.B) {
	gomega.RegisterTestingT(b)
	lab := shopLab(b)
	redis := lab.Redis()
	settings := shopOn(redis.URL, "files: [directory.yaml]") + tokenAPI
	servers := []*harness.Keyway{lab.Keyway(settings), lab.Keyway(settings), lab.Keyway(settings)}
	ctx, stop := context.WithCancel(context.Background())
	var load sync.WaitGroup
	defer load.Wait()
	defer stop()
	for _, server := range servers {
		blake := getOrder(lab.User("blake"))
		load.Go(func() {
			for ticks := time.Tick(2 * time.Millisecond); ctx.Err() == nil; <-ticks {
				server.Ask(blake)
			}
		})
	}
	writer, err := store.Open(ctx, config.Store{URL: config.Secret{Value: redis.URL}}, "", nil)
	lab.Must(err)
	defer writer.Close()
	write := func(change func(*directory.Edit, ...directory.Record)) {
		edit := directory.Edit{Owner: directory.Operator}
		change(&edit, directory.Assignment{RoleID: "reader", UserID: "casey", Scope: directory.Scope{ProjectID: "shop"}})
		_, err := writer.Update(ctx, edit.Plan)
		lab.Must(err)
	}
	awaitAll := func(b *testing.B, request harness.Request, status int) {
		deadline := time.Now().Add(harness.Patience)
		for _, server := range servers {
			for response := server.Ask(request); response.Status != status; response = server.Ask(request) {
				if time.Now().After(deadline) {
					b.Fatalf("still %+v, not %d", response, status)
				}
			}
		}
	}
	measure := func(name string, allow func() (request harness.Request, revoke func())) {
		b.Run(name, func(b *testing.B) {
			var latencies []time.Duration
			for b.Loop() {
				request, revoke := allow()
				awaitAll(b, request, http.StatusOK)
				started := time.Now()
				revoke()
				awaitAll(b, request, http.StatusUnauthorized)
				latencies = append(latencies, time.Since(started))
			}
			slices.Sort(latencies)
			b.ReportMetric(0, "ns/op")
			for unit, percent := range map[string]int{"p50-ms": 50, "p99-ms": 99} {
				b.ReportMetric(latencies[len(latencies)*percent/100].Seconds()*1000, unit)
			}
		})
	}

	casey := getOrder(lab.User("casey"))
	measure("role", func() (harness.Request, func()) {
		write((*directory.Edit).Put)
		return casey, func() { write((*directory.Edit).Delete) }
	})
	measure("token", func() (harness.Request, func()) {
		request, token := orderWithToken(lab, servers[0])
		revocation := harness.Request{
			As: request.As, Method: http.MethodDelete, Path: "/v3/auth/tokens",
			Headers: []string{"X-Auth-Token: " + token, "X-Subject-Token: " + token},
		}
		return request, func() { lab.Send(servers[0].API, revocation) }
	})
}
