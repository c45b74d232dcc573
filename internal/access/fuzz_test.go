package access_test

import (
	"bytes"
	"compress/gzip"
	"strings"
	"testing"
	"time"

	"github.com/keyway/keyway/internal/access"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/directory"
)

// FuzzLog checks that a replay accounts for every line, and that no line keeps the next from being read.
func FuzzLog(f *testing.F) {
	w := &fixture{now: time.Now()}
	w.engine = shop.engine(f.TempDir(), w)
	w.over(devca.Must(directory.Empty().With(devca.Must(directory.Parse("directory.yaml", []byte(shop.directory+logins))))))
	allowed := w.logged("alex shop GET /v1/shop/orders/1")
	var zipped bytes.Buffer
	zipper := gzip.NewWriter(&zipped)
	devca.Must(zipper.Write([]byte(allowed)))
	devca.Must(0, zipper.Close())
	for _, seed := range []string{
		allowed, "pod/a " + w.logged("blake shop PUT /v1/shop/orders/1", "alex bank GET /v1/bank/orders/1"), zipped.String(),
		`{"log": "{\"verdict\":\"shadow\",\"reason\":\"blocked\",\"path\":\"/healthz\",\"certificate_serial\":\"0A\",\"sample\":0.5}\n"}`,
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, log string) {
		plain := !strings.HasPrefix(log, "\x1f\x8b") && !strings.HasPrefix(log, "\xff\xfe") && !strings.HasPrefix(log, "\xfe\xff")
		if plain {
			log += "\n" + allowed
		}
		replay := w.Replay(access.Log{})
		readErr := replay.Read(ctx, "log", strings.NewReader(log))
		_, totals, err := replay.Result()
		if totals.Changed+totals.Unchanged+totals.Undecided+totals.NotReplayed != totals.Lines {
			t.Fatalf("the totals do not add up: %+v", totals)
		}
		written := 0
		for line := range strings.Lines(log) {
			if strings.TrimSpace(line) != "" {
				written++
			}
		}
		if plain && (readErr != nil || err != nil || totals.Unchanged == 0 || totals.Lines+totals.Skipped != written) {
			t.Fatalf("%d lines gave %+v, %v, %v", written, totals, readErr, err)
		}
	})
}
