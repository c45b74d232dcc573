package main

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/keyway/keyway/integration/harness"
)

const (
	// withdrawalBound is the promise, from the start of the command to a server's refusal.
	withdrawalBound = 2 * time.Second
	withdrawalPause = 200 * time.Millisecond
	victims         = 1000
)

// withdrawals are the ways to take access away from the user with a number.
var withdrawals = []string{
	"block add --user v%d",
	"directory revoke --role reader --project shop --user v%d",
	"directory revoke --role reader --project shop --user victim-%d",
	"block add --user victim-%d",
	"directory user disable victim-%d",
}

// victimsFile declares callers who may get orders.
func victimsFile() string {
	var users, assignments strings.Builder
	for n := range victims {
		fmt.Fprintf(&users, "  - {id: v%d, name: victim-%[1]d, domain_id: acme, owner: operator}\n", n)
		fmt.Fprintf(&assignments, "  - {role: reader, user: v%d, project: shop, owner: operator}\n", n)
	}
	return fmt.Sprintf("domains: [{id: acme}]\nprojects: [{id: shop, domain_id: acme}]\nroles: [{id: reader}]\n"+
		"identity_providers: [{issuer: %q, user_from: CN}]\nusers:\n%sassignments:\n%s", harness.Issuer, &users, &assignments)
}

// measureIncident takes access away again and again during a large apply, which declares that very access.
func (b *bench) measureIncident() {
	table(fmt.Sprintf("Taking access away while %d assignments are applied", b.assignments), "Withdrawals", "Median", "Longest", "Undone", "The apply took")
	for _, store := range b.stores {
		i := &incident{site: b.newSite(store, b.Binary())}
		i.run("created", "directory", "apply", b.Write("victims.yaml", victimsFile()))
		i.serve(i.command("serve"))
		for _, each := range []struct {
			title string
			flags []string
		}{{"all new", nil}, {"all changed", []string{"--restore", "--owner", "other"}}} {
			title := store + ": " + each.title
			took, delays := i.during(slices.Concat([]string{"directory", "apply", "-"}, b.filesOf(b.forms[0], b.assignments), each.flags))
			undone := 0
			for _, request := range i.refused {
				if i.server.Ask(request).Status != http.StatusUnauthorized {
					undone++
				}
			}
			slices.Sort(delays)
			longest := slices.Max(delays)
			row(title, fmt.Sprint(len(delays)), seconds(delays[len(delays)/2]), seconds(longest), fmt.Sprint(undone), seconds(took))
			b.require(longest <= withdrawalBound, "%s: `%s` took %s, and the bound is %s", title, i.slowest, longest, withdrawalBound)
			b.require(undone == 0, "%s: the apply undid %d withdrawals", title, undone)
			i.refused = nil // The next apply begins after them, so it may grant again.
		}
		i.close()
	}
}

type incident struct {
	*site
	next    int
	refused []harness.Request
	slowest string
}

// during withdraws from when the apply has begun until the server has all of it.
func (i *incident) during(arguments []string) (took time.Duration, delays []time.Duration) {
	command, started := i.command(arguments...), time.Now()
	input, err := command.StdinPipe()
	i.Must(err)
	apply := i.Start("apply", command)
	// This is more than a pipe holds, so the apply is reading when it returns.
	_, err = io.WriteString(input, victimsFile())
	i.Must(err)
	i.Must(input.Close())
	for !apply.Exited() && i.next < victims || len(delays) == 0 {
		line, delay := i.withdraw()
		if delays = append(delays, delay); delay == slices.Max(delays) {
			i.slowest = line
		}
		time.Sleep(withdrawalPause)
	}
	for !apply.Exited() {
		time.Sleep(withdrawalPause)
	}
	if took = time.Since(started); apply.Stop() != 0 {
		i.Fatalf("the apply failed")
	}
	// A server that has a later write has the large one.
	later := fmt.Sprint("later-", i.next)
	i.run("1 created", "directory", "user", "add", later, "--domain", "acme")
	i.run("1 created", "directory", "grant", "--role", "reader", "--project", "shop", "--user", later)
	request := i.order(later)
	i.server.Await("follow", func() bool { return i.server.Ask(request).Status == http.StatusOK })
	return took, delays
}

func (i *incident) order(user string) harness.Request {
	return harness.Request{As: i.User(user), Path: "/orders", Headers: []string{"X-Project-Id: shop"}}
}

func (i *incident) withdraw() (line string, delay time.Duration) {
	request := i.order(fmt.Sprint("v", i.next))
	if answer := i.server.Ask(request); answer.Status != http.StatusOK {
		i.Fatalf("a caller is refused before the withdrawal: %+v", answer)
	}
	line, started := fmt.Sprintf(withdrawals[i.next%len(withdrawals)], i.next), time.Now()
	command := i.Start("withdrawal", i.command(strings.Fields(line)...))
	i.server.Await("refuse after "+line, func() bool { return i.server.Ask(request).Status == http.StatusUnauthorized })
	delay = time.Since(started)
	if i.Await(line, command.Exited); command.Stop() != 0 {
		i.Fatalf("%s failed", line)
	}
	i.next, i.refused = i.next+1, append(i.refused, request)
	return line, delay
}

func seconds(d time.Duration) string { return fmt.Sprintf("%.2f s", d.Seconds()) }
