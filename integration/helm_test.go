//go:build deploy || istio

package integration_test

import (
	"os/exec"

	"github.com/keyway/keyway/integration/harness"
)

func shippedText(name string) string { return suiteLab.Read(suiteLab.Source("manifests/" + name)) }

// helm returns a Helm command that runs in the checkout and knows no cluster.
func helm(arguments ...string) *exec.Cmd {
	command := exec.Command(suiteLab.Tool("helm"), arguments...)
	command.Dir, command.Env = suiteLab.Source("."), []string{"HOME=" + suiteLab.Dir}
	return command
}

func helmTemplate(arguments ...string) *exec.Cmd {
	return helm(append([]string{"template", "keyway", "manifests/helm", "--namespace", "keyway"}, arguments...)...)
}

func example(name string) []string {
	return []string{"-f", "manifests/helm/examples/shop.yaml", "-f", "manifests/helm/examples/" + name}
}

func values(lab *harness.Lab, text string) []string {
	return []string{"-f", lab.Write("values.yaml", text)}
}
