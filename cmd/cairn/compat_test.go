//go:build compat

package main

import (
	"net"
	"strings"
	"testing"
)

func TestCompatMemccapable(t *testing.T) {
	dir := t.TempDir()
	host, port, err := net.SplitHostPort(start(t, dir).address())
	must(t, err)
	r := runCommand(t, command(t, dir, "memccapable", "-a", "-t", "30", "-h", host, "-p", port))
	if passed := strings.Count(r.stdout, "[pass]"); r.status != 0 || passed != 27 {
		t.Errorf("%d checks passed: %+v", passed, r)
	}
}
