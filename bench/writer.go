package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/config"
	"github.com/keyway/keyway/internal/directory"
	"github.com/keyway/keyway/internal/directory/store"
)

// The writer pauses between writes; stopping it in one would time that write out.
const pauseWriter, resumeWriter = syscall.SIGUSR1, syscall.SIGUSR2

// writer starts one on a store. It runs only between a call of resume and one of its result.
func (s starter) writer(redis *harness.Redis) (resume func() (pause func())) {
	process := s.lab.Start("writer", self("writer", s.lab.NewKeyway(fmt.Sprintf("store: {url: %q}", redis.URL)).ConfigFile))
	process.Await("write", func() bool { return strings.Contains(process.Log(), writing) })
	process.Signal(pauseWriter)
	return func() func() {
		process.Signal(resumeWriter)
		return func() { process.Signal(pauseWriter) }
	}
}

// control is writes to a copy of the store that the server does not follow. The
// writer and Redis slow the load, whose core they share, and calls that arrive
// in smaller batches cost any server more.
func (s starter) control(c benchCase) benchCase {
	c.store.Do("SAVE")
	c.during, c.afterwards = s.writer(s.lab.Redis("--dir", c.store.Dir)), nil
	return c
}

// writes is the large case with a writer.
func (s starter) writes(c benchCase) benchCase {
	resume := s.writer(c.store)
	var revisions, seconds float64
	c.during = func() func() {
		before, start := c.keyway.Metric("keyway_directory_revision"), time.Now()
		pause := resume()
		return func() {
			pause()
			revisions, seconds = revisions+c.keyway.Metric("keyway_directory_revision")-before, seconds+time.Since(start).Seconds()
		}
	}
	c.afterwards = func() string { return fmt.Sprintf("The server followed %.0f writes a second.", revisions/seconds) }
	return c
}

// writing is what a writer prints once its first write is made.
const writing = "writing"

// writeUnrelated grants and revokes, 100 times a second, roles of users who make no request.
func writeUnrelated(arguments []string) error {
	ctx, orders := context.Background(), make(chan os.Signal, 8)
	signal.Notify(orders, pauseWriter, resumeWriter)
	settings, err := config.Load(arguments[0])
	if err != nil {
		return err
	}
	opened, err := store.Open(ctx, settings.Store, string(settings.StateDir), slog.Default())
	const interval = 10 * time.Millisecond
	for n, due := 0, time.Now(); err == nil; n, due = n+1, due.Add(interval) {
		select {
		case <-time.After(time.Until(due)):
		case order := <-orders:
			for order == pauseWriter {
				order = <-orders
			}
			due = time.Now()
		}
		assignment := directory.Assignment{RoleID: "member", UserID: userID(callers + n*7919%(largeUsers-callers)), Scope: directory.Scope{DomainID: "acme"}}
		_, err = opened.Update(ctx, func(snapshot *directory.Snapshot) (directory.Changes, error) {
			edit := directory.Edit{Owner: directory.Operator}
			if _, held := snapshot.Get(assignment); held {
				edit.Delete(assignment)
			} else {
				edit.Put(assignment)
			}
			return snapshot.Plan(edit)
		})
		if n == 0 {
			fmt.Println(writing)
		}
	}
	return err
}
