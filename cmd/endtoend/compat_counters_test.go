//go:build compat

package endtoend

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// Each example in the guide counts two hits for the tenant 7 and one for the tenant 8, prints those of
// the first, and clears that tenant.
func TestCompatCounterExamples(t *testing.T) {
	page, err := os.ReadFile("../../docs/counters.md")
	must(t, err)
	suffix := regexp.MustCompile(`--wildcard (\S+)`).FindSubmatch(page)[1]
	examples := regexp.MustCompile("(?s)### (\\S+)\n[^#]*?```(python|php|ruby)\n(.*?)```").FindAllStringSubmatch(string(page), -1)
	if len(examples) != 4 {
		t.Fatalf("the guide has %d examples", len(examples))
	}
	for _, example := range examples {
		t.Run(example[1], func(t *testing.T) {
			dir := t.TempDir()
			s := start(t, dir, "--wildcard", string(suffix))
			_, port := s.hostAndPort()
			writeFile(t, filepath.Join(dir, "example"), strings.ReplaceAll(example[3], "11211", port))
			program := map[string]string{"python": "/usr/bin/python3", "php": "php", "ruby": "ruby"}[example[2]]
			r := runCommand(t, command(t, dir, program, "example"))
			if r.status != 0 || strings.TrimPrefix(r.stdout, ":1:") != "tenant:7:hits 2\n" {
				t.Errorf("got %+v", r)
			}
			if left := s.dial().items(); len(left) != 1 || left["tenant:8:hits"]+left[":1:tenant:8:hits"] != "1" {
				t.Errorf("the items left are %q", left)
			}
		})
	}
}
