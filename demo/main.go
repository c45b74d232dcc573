// Demo is `make demo`: it starts keyway, Envoy and an echo backend, and shows
// real mutual-TLS requests. It exits 0 only if each went as it says.
package main

import (
	"bufio"
	"embed"
	"fmt"
	"os"
	"strings"

	"golang.org/x/term"

	"github.com/keyway/keyway/integration/harness"
	"github.com/keyway/keyway/internal/base/devca"
)

//go:embed *.yaml
var files embed.FS

type demo struct {
	lab    *harness.Lab
	keyway *harness.Keyway
	envoy  *harness.Envoy
	// alex is the user's certificate. outsider bears the same name, from a CA that Envoy accepts and keyway does not.
	alex, outsider *devca.KeyPair
}

func main() {
	harness.Main(func(lab *harness.Lab) {
		d := start(lab)
		d.showCertificates()
		d.showStolenToken()
		d.showRevocation()
		fmt.Println("\nEvery request went as expected.")
		if term.IsTerminal(int(os.Stdin.Fd())) && term.IsTerminal(int(os.Stdout.Fd())) {
			d.stayUp()
		}
	})
}

func start(lab *harness.Lab) *demo {
	file := func(name string) string { return string(devca.Must(files.ReadFile(name))) }
	lab.Write("directory.yaml", file("directory.yaml"))
	lab.Write("policy.yaml", file("policy.yaml"))
	otherCA := lab.NewCA("Other CA", "other")
	d := &demo{lab: lab, alex: lab.User("alex"), outsider: devca.Must(otherCA.Issue(devca.Named("alex", "acme")))}
	lab.WritePair("alex", d.alex)
	lab.WritePair("outsider", d.outsider)

	store, where := "store: {files: [directory.yaml]}\n", "the embedded store"
	if os.Getenv("REDIS_URL") != "" {
		// The prefix keeps the demo away from a real directory in the same Redis.
		store, where = "store: {files: [directory.yaml], url: {env: REDIS_URL}, prefix: keyway-demo}\n", "Redis, under the keys {keyway-demo}:*"
	}
	d.keyway = lab.NewKeyway(store + file("keyway.yaml"))
	// Redis may hold the grants of an earlier run. If it is out of reach, this says so, where the server would wait.
	d.keyway.MustRun("directory", "apply", "--prune", lab.Write("nothing.yaml", "assignments: []"))
	d.keyway.Start()
	d.envoy = lab.Envoy(harness.EnvoyOptions{Keyway: d.keyway.GRPC, ClientCAs: []*devca.KeyPair{lab.CA, otherCA}})
	fmt.Printf("Envoy (manifests/envoy/edge.yaml) is at %s, in front of an echo backend.\nkeyway runs on %s.\n", d.envoy.URL(), where)
	return d
}

func (d *demo) stayUp() {
	d.keyway.MustRun(changeRole("grant")...)
	fmt.Print(strings.NewReplacer("$CONSOLE", d.keyway.Console(), "$DIR", d.lab.Dir, "$URL", d.envoy.URL(), "$KEYWAY", d.lab.Binary()).Replace(`
It is still running, and alex is a member again. In another terminal, try:

  cd $DIR
  curl --cacert ca.pem --cert alex.pem --key alex.key $URL/v1/shop/orders/7
  curl --cacert ca.pem --cert alex.pem --key alex.key $URL/v1/bank/orders/7
  $KEYWAY explain -c keyway.yaml --cert alex.pem GET /v1/bank/orders/7
  $KEYWAY directory grant -c keyway.yaml --role reader --user alex --project bank

The console shows the same in a browser: $CONSOLE

Press Enter to stop.
`))
	bufio.NewScanner(os.Stdin).Scan()
}
