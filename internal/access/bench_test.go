package access_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/keyway/keyway/internal/access"
	"github.com/keyway/keyway/internal/base/devca"
	"github.com/keyway/keyway/internal/directory"
)

const (
	benchUsers, benchProjects, grantsEach = 100_000, 10_000, 10
	benchRoutes, benchLines               = 2000, 200_000
)

func benchUser(n int) string { return fmt.Sprintf("%032x", 0xa0000000+n) }

func benchProject(user, grant int) string {
	return fmt.Sprintf("%032x", 0xb0000000+(user/grantsEach+grant*997)%benchProjects)
}

// million has a million assignments. Even users are members of their projects, and odd ones readers.
var million = sync.OnceValue(func() *directory.Snapshot {
	var changes directory.Changes
	add := func(record directory.Record) {
		changes = append(changes, directory.Change{Action: directory.Create, Entry: directory.Entry{Record: record, Owner: directory.Operator}})
	}
	add(directory.Domain{ID: "acme", Name: "acme", Enabled: true})
	add(directory.Role{ID: "reader", Name: "reader"})
	add(directory.Role{ID: "member", Name: "member", Implies: []string{"reader"}})
	for n := range benchUsers {
		if n%grantsEach == 0 {
			add(directory.Project{ID: benchProject(n, 0), Name: fmt.Sprint("project-", n), DomainID: "acme", Enabled: true})
		}
		add(directory.User{ID: benchUser(n), Name: fmt.Sprint("user-", n), DomainID: "acme", Enabled: true})
		for grant := range grantsEach {
			add(directory.Assignment{RoleID: []string{"member", "reader"}[n%2], UserID: benchUser(n), Scope: directory.Scope{ProjectID: benchProject(n, grant)}})
		}
	}
	return directory.Empty().After(changes)
})

// benchSurvey returns what a command does first once the directory is loaded.
func benchSurvey(b *testing.B, policy string) func() *access.Survey {
	s := setup{
		rules: `mine: "user_id:%(id)s or project_id:%(project_id)s"` + "\n" + `GET: "role:admin or role:reader and rule:mine"` + "\n" + `PUT: "role:admin or role:member and rule:mine"`,
		rego: `mine if input.target.project_id == input.identity.project.id
GET if { "reader" in input.identity.roles; mine }
PUT if { "member" in input.identity.roles; mine }`,
	}
	for n := range benchRoutes {
		s.routes += fmt.Sprintf("- {method: %s, path: '/v1/{project_id}/kind%d/{id}', %s%[1]s}\n", []string{"GET", "PUT"}[n%2], n/2, policy)
	}
	f := &fixture{dir: million()}
	engine := s.engine(b.TempDir(), f)
	return func() *access.Survey { return access.New(engine, f.dir, time.Now()) }
}

func eachLanguage(b *testing.B, run func(b *testing.B, survey func() *access.Survey)) {
	for _, language := range [][2]string{{"oslo", "rule: "}, {"rego", "decision: data.shop."}} {
		b.Run(language[0], func(b *testing.B) {
			survey := benchSurvey(b, language[1])
			runtime.GC()
			before := cpuTime()
			run(b, survey)
			b.ReportMetric((cpuTime()-before).Seconds()/float64(b.N), "cpu-s/op")
		})
	}
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	devca.Must(0, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func expectCount(b *testing.B, got, want int) {
	if got != want {
		b.Fatalf("got %d, want %d", got, want)
	}
}

func BenchmarkWho(b *testing.B) {
	eachLanguage(b, func(b *testing.B, survey func() *access.Survey) {
		for b.Loop() {
			rows := 0
			for range devca.Must(survey().Who(request("PUT /v1/" + benchProject(0, 0) + "/kind7/1"))).All(ctx) {
				rows++
			}
			expectCount(b, rows, benchUsers*grantsEach/benchProjects/2)
		}
	})
}

func BenchmarkWhat(b *testing.B) {
	eachLanguage(b, func(b *testing.B, survey func() *access.Survey) {
		for b.Loop() {
			rows := 0
			for range survey().WhatUser(benchUser(0)).All(ctx) {
				rows++
			}
			expectCount(b, rows, benchRoutes*grantsEach)
		}
	})
}

// BenchmarkReplay has the thousand callers of the server's benchmark, and then so many that hardly any comes twice.
func BenchmarkReplay(b *testing.B) {
	b.Run("1000-callers", func(b *testing.B) { benchReplay(b, 1000, 1) })
	b.Run("all-callers", func(b *testing.B) { benchReplay(b, benchUsers, grantsEach) })
}

func benchReplay(b *testing.B, users, scopesEach int) {
	var log []byte
	random := rand.New(rand.NewPCG(1, 2))
	for n := range benchLines {
		user, kind := random.IntN(users), random.IntN(benchRoutes/2)
		log = fmt.Appendf(log, `{"time":"2026-01-02T03:04:05.123456789Z","request_id":"0b7c1f0e-5d0a-4c39-%017d","verdict":"allow","status":200,"reason":"allowed",`+
			`"method":"GET","host":"orders.example.com","path":"/v1/%s/kind%d/%[1]d","service":"shop","route":"GET /v1/{project_id}/kind%[3]d/{id}","rule":"GET",`+
			`"certificate":"CN=user-%[4]d,O=acme","certificate_fingerprint":"%064[4]x","authentication":"certificate","user_id":%[5]q,"user_name":"user-%[4]d",`+
			`"project_id":%[2]q,"roles":["member","reader"],"revision":1,"policy_hash":"%064[3]x","duration_us":12}`+"\n",
			n, benchProject(user, random.IntN(scopesEach)), kind, user, benchUser(user))
	}
	eachLanguage(b, func(b *testing.B, survey func() *access.Survey) {
		for b.Loop() {
			replay := survey().Replay(access.Log{})
			devca.Must(0, replay.Read(ctx, "log", bytes.NewReader(log)))
			_, totals, _ := replay.Result()
			expectCount(b, totals.Unchanged, benchLines)
		}
		b.ReportMetric(float64(b.N*benchLines)/b.Elapsed().Seconds(), "lines/s")
	})
}
