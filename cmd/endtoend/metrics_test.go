package endtoend

import (
	"io"
	"net/http"
	"regexp"
	"strings"
	"syscall"
	"testing"
)

func (s *server) fetch(path string) (status int, body string) {
	s.t.Helper()
	response, err := new(http.Transport).RoundTrip(mustRequest(s.t, "http://"+s.addresses("http")[0]+path))
	must(s.t, err)
	content, err := io.ReadAll(response.Body)
	must(s.t, err)
	must(s.t, response.Body.Close())
	return response.StatusCode, string(content)
}

func mustRequest(t testing.TB, url string) *http.Request {
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	must(t, err)
	return request
}

// It is not parallel, because a shutdown gives a request in flight only five seconds.
func TestMetricsAndHealth(t *testing.T) {
	dir := t.TempDir()
	s := start(t, dir, "--metrics-listen", "127.0.0.1:0")
	c := s.dial()
	for range 200 {
		c.do("set k 0 0 1\r\nv\r\n", "STORED")
	}
	for range 200 {
		c.do("get k\r\n", "VALUE k 0 1", "v", "END")
	}
	succeed(t, dir, "backup", "backup")
	c.awaitCount()
	_, metrics := s.fetch("/metrics")
	for _, want := range []string{
		`commands_total{command="set"} 200`, `gets_total{result="hit"} 200`, `hot_hit_ratio 1`, `items 1`, `disk_full 0`,
		`command_duration_seconds_count{command="get"} [1-9]\d?`, `command_duration_seconds_count{command="set"} [1-9]\d?`,
		`fsync_duration_seconds_count 2\d\d`, `commit_batch_size_sum 20\d`, `disk_bytes [1-9].*`,
		`compaction_debt_bytes \d+`, `write_stalls_total 0`, `last_backup_timestamp_seconds 1\..*`,
	} {
		if !regexp.MustCompile(`(?m)^cairn_` + strings.ReplaceAll(want, "{", `\{`) + "$").MatchString(metrics) {
			t.Errorf("no metric matches %s", want)
		}
	}
	expect := func(path string, want int) {
		t.Helper()
		if status, _ := s.fetch(path); status != want {
			t.Errorf("%s answered %d", path, status)
		}
	}
	expect("/healthz", 200)
	expect("/readyz", 200)
	expect("/debug/pprof/", 404)

	c.do("get x\r\nset k 0 0 1\r\n", "END") // a request in flight holds the shutdown open
	s.signal(syscall.SIGTERM)
	eventually(t, "it shuts down", func() bool { return strings.Contains(s.logs(), "shutting down") })
	expect("/healthz", 200)
	expect("/readyz", 503)

	s = start(t, t.TempDir(), "--metrics-listen", "127.0.0.1:0", "--pprof")
	expect("/debug/pprof/heap", 200)
}
