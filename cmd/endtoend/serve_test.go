package endtoend

import (
	"encoding/json"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"unicode"
	"unicode/utf8"
)

func TestVersionAndModules(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	version := regexp.MustCompile(`var version = "(.+)"`).FindStringSubmatch(readFile(t, "../cairn/main.go"))[1]
	if r := run(t, dir, "--version"); r != (result{stdout: "cairn " + version + "\n"}) {
		t.Errorf("got %+v", r)
	}
	if got := succeed(t, "", "-i"); !strings.Contains(got, "\ngithub.com/cockroachdb/pebble/v2 v2.") {
		t.Errorf("-i printed %q", got)
	}
}

func TestStartFailsWithOneClearLine(t *testing.T) {
	t.Parallel()
	held, dir := t.TempDir(), t.TempDir()
	running := start(t, held, "-U", "-1", "-s", "sock")
	port := func(network string) string {
		_, port, err := net.SplitHostPort(running.addresses(network)[0])
		must(t, err)
		return port
	}
	must(t, os.WriteFile(filepath.Join(dir, "typo.yaml"), []byte("prot: 1\n"), 0o600))

	run(t, dir, "--nonsense").expectFailure(t, 2, "unknown flag: --nonsense")
	run(t, dir, "nonsense").expectFailure(t, 2, `"nonsense"`)
	run(t, dir, "-m", "a\nlot").expectFailure(t, 2, `"a\nlot" is not a size`)
	run(t, dir, "--config", "typo.yaml").expectFailure(t, 2, `unknown key "prot"`)
	run(t, dir, "-p", port("tcp")).expectFailure(t, 1, "TCP "+running.address()+": address already in use")
	run(t, dir, "-p", "-1", "-U", port("udp")).expectFailure(t, 1, "choose another with -U")
	run(t, dir, "-s", "typo.yaml").expectFailure(t, 1, "not a socket")
	run(t, dir, "-s", strings.Repeat("s", 200)).expectFailure(t, 1, "longer than the system's limit")
	run(t, held, "-s", "sock", "-H", dir+"/data").expectFailure(t, 1, "in use by another server")
	run(t, held, "-p", "-1").expectFailure(t, 1, `"./cairn-data": in use by another Cairn`)

	if entries, err := os.ReadDir(dir); err != nil || len(entries) != 1 {
		t.Errorf("the failed starts left %v (%v)", entries, err)
	}
	running.dial().do("get k\r\n", "END")
}

func TestServesEverySocketThatItAnnounces(t *testing.T) {
	t.Parallel()
	hosts := "127.0.0.1,localhost"
	if l, err := net.Listen("tcp6", "[::1]:0"); err == nil {
		must(t, l.Close())
		hosts += ",::1"
	}
	dir := t.TempDir()
	args := []string{"-l", hosts, "-U", "-1", "-s", "sock", "-a", "660", "-I", "2k", "-F", "-t", "3", "-N", "--draft-port", "-1"}
	start(t, dir, args...).kill() // leaves its socket file behind
	s := start(t, dir, args...)
	if !strings.Contains(s.started, filepath.Join(dir, "cairn-data")) || len(s.addresses("tcp")) != strings.Count(hosts, ",") {
		t.Errorf("the start line is %q", s.started)
	}
	for name, want := range map[string]os.FileMode{"cairn-data": 0o700, "sock": 0o660} {
		if info, err := os.Stat(filepath.Join(dir, name)); err != nil || info.Mode().Perm() != want {
			t.Errorf("%s: %v, %v", name, info, err)
		}
	}

	dial(t, "unix", dir+"/sock").do("set k 0 0 1\r\nv\r\n", "STORED")
	for _, address := range s.addresses("tcp") {
		dial(t, "tcp", address).do("get k\r\n", "VALUE k 0 1", "v", "END")
	}
	const frame = "\x00\x07\x00\x00\x00\x01\x00\x00"
	for _, address := range s.addresses("udp") {
		dial(t, "udp", address).do(frame+"get k\r\n", frame+"VALUE k 0 1", "v", "END")
	}
	for _, network := range []string{"tcp", "udp"} {
		c := dial(t, network, s.addresses("draft+" + network)[0])
		c.send("\x80\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x01\x00\x00\x00\x00k")
		if reply, err := c.Peek(29); err != nil || reply[3] != 0 || reply[28] != 'v' {
			t.Errorf("the draft port answered %q over %s: %v", reply, network, err)
		}
	}
	settings := s.dial().stats("settings")
	for name, want := range map[string]string{"item_size_max": "2048", "flush_enabled": "no", "num_threads": "3", "sync": "off"} {
		if settings[name] != want {
			t.Errorf("%s is %q, want %q", name, settings[name], want)
		}
	}
}

// It is not parallel, because a shutdown gives a request in flight only five seconds.
func TestSignalsFinishRequestsAndCloseCleanly(t *testing.T) {
	for _, sig := range []syscall.Signal{syscall.SIGTERM, syscall.SIGINT} {
		dir := t.TempDir()
		s := start(t, dir, "-N", "-s", "sock")
		idle, busy := s.dial(), s.dial()
		idle.do("get k\r\n", "END")
		busy.do("get k\r\nset k 0 0 5\r\nhe", "END")
		s.signal(sig)
		if rest, err := io.ReadAll(idle.Reader); len(rest) > 0 || err != nil {
			t.Fatalf("the idle connection got %q and %v", rest, err)
		}
		busy.do("llo\r\n", "STORED")
		if status := s.wait(); status != 0 || !strings.HasSuffix(s.logs(), "stopped") {
			t.Fatalf("%v gave status %d and the log %s", sig, status, s.logs())
		}
		if _, err := os.Stat(filepath.Join(dir, "sock")); err == nil {
			t.Error("the socket file is left")
		}
		start(t, dir).dial().do("get k\r\n", "VALUE k 0 5", "hello", "END")
	}
}

func TestLogsKeepAClientsTextAsText(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"text", "json"} {
		s := start(t, t.TempDir(), "-vv", "--log-format", format)
		s.dial().do("get \x1b[2J\rforged\"\xff\x7f\u009b\u202e\r\n", "END")
		s.signal(syscall.SIGTERM)
		s.wait()
		if logs := s.logs(); !strings.Contains(logs, "forged") || !isPrintable(logs) {
			t.Errorf("the log is %q", logs)
		}
		for line := range strings.Lines(s.logs()) {
			if format == "json" && !json.Valid([]byte(line)) {
				t.Errorf("not JSON: %q", line)
			}
		}
	}
}

func TestValuesMayBeginWithADash(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := start(t, dir, "--data-dir=-F")
	s.dial().do("set -hits 0 0 1\r\n1\r\n", "STORED")
	if got := succeed(t, dir, "range", "get", "--server", s.address(), "--prefix", "-hit"); got != "-hits\t1\n" {
		t.Errorf("a prefix with a dash gave %q", got)
	}
}

// unprintable has DEL, the one-character form of ESC [, and a mark that reverses text.
const unprintable = "a\x7f\u009b\u202ez"

func isPrintable(output string) bool {
	raw := strings.ContainsFunc(output, func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) })
	return !raw && utf8.ValidString(output)
}

func TestJSONOutputIsPrintableAndKeepsItsText(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := start(t, dir, "-s", unprintable)
	socket := filepath.Join(dir, unprintable)
	dial(t, "unix", socket).do("set "+unprintable+" 0 0 1\r\nv\r\n", "STORED")
	for _, args := range []string{"range get --json", "range get --json --keys-only", "stats settings --json"} {
		output := succeed(t, dir, append(strings.Fields(args), "--server", socket)...)
		if !isPrintable(output) {
			t.Errorf("%s printed %q", args, output)
		}
		var decoded struct {
			Key    string `json:"key"`
			Socket string `json:"domain_socket"`
		}
		must(t, json.Unmarshal([]byte(output), &decoded))
		if text := decoded.Key + decoded.Socket; !strings.Contains(text, "\u009b\u202ez") {
			t.Errorf("%s printed %q, which decodes to %q", args, output, text)
		}
	}
	if output := succeed(t, dir, "ping", "--server", socket); !isPrintable(output) {
		t.Errorf("ping printed %q", output)
	}
	s.stop()
	if !isPrintable(s.logs()) {
		t.Errorf("the log is %q", s.logs())
	}
}
