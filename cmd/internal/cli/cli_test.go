package cli_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/cairn-kv/cairn/cmd/internal/cli"
	"github.com/cairn-kv/cairn/cmd/internal/cli/clitest"
)

func TestMain(m *testing.M) {
	clitest.Isolate()
	m.Run()
}

func must(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

// result is how a program ended.
type result struct {
	stdout, stderr string
	status         int
}

// expectMisuse checks for the exit status 2, and one line that holds want.
func (r result) expectMisuse(t testing.TB, want string) {
	t.Helper()
	if r.status != 2 || strings.Count(r.stderr, "\n") != 1 || !strings.HasPrefix(r.stderr, "cairn: ") || !strings.Contains(r.stderr, want) {
		t.Errorf("got status %d and %q, want status 2 and one line with %q", r.status, r.stderr, want)
	}
}

// runAs runs a command line in this process, as under the given name.
func runAs(program string, args ...string) result {
	var stdout, stderr strings.Builder
	status := cli.Main("1.2.3", append([]string{program}, args...), strings.NewReader(""), &stdout, &stderr)
	return result{stdout.String(), stderr.String(), status}
}

func run(args ...string) result { return runAs("cairn", args...) }

// succeed runs cairn, and returns its output.
func succeed(t testing.TB, args ...string) string {
	t.Helper()
	r := run(args...)
	if r.status != 0 || r.stderr != "" {
		t.Fatalf("%q gave %+v", args, r)
	}
	return r.stdout
}

func TestHelp(t *testing.T) {
	r := run("--help")
	for _, want := range []string{"\nNetwork:\n", "\nStorage:\n", "-H, --data-dir DIR", "\nExamples:\n"} {
		if r.status != 0 || !strings.Contains(r.stdout, want) {
			t.Errorf("the help lacks %q: %+v", want, r)
		}
	}
}

func TestManual(t *testing.T) {
	if got := succeed(t, "man"); !strings.Contains(got, `\-H, \-\-data\-dir DIR`) || !strings.Contains(got, "cairn range set VALUE") {
		t.Errorf("the manual is %q", got)
	}
}

func TestCommandsAreTheSameUnderTheNameMemcached(t *testing.T) {
	dump, err := filepath.Abs("../../endtoend/testdata/memcachedb/btree.dump")
	must(t, err)
	t.Chdir(t.TempDir())
	succeed(t, "import", dump)
	for _, line := range []string{"dump", "-H cairn-data dump", "help dump", "completion bash"} {
		want := succeed(t, strings.Fields(line)...)
		if r := runAs("memcached", strings.Fields(line)...); r != (result{stdout: want}) {
			t.Errorf("%s gave %.200v", line, r)
		}
	}
}

func TestNoFlagSwallowsAnother(t *testing.T) {
	t.Chdir(t.TempDir())
	r := run("-p", "-1", "-C", "-F")
	r.expectMisuse(t, `-C needs a value, but the flag "-F" follows it`)
	r.expectMisuse(t, "if you mean memcached's -C, run Cairn under the name memcached")
	for _, line := range []string{"-k", "-o modern", "-M", "-S", "-R 20", "-N 2", "-X", "-B binary", "--enable-ssl", "-L"} {
		run(strings.Fields("-p -1 "+line)...).expectMisuse(t, "if you mean memcached's "+strings.Fields(line)[0])
	}
	run("range", "delete", "--prefix", "--server=./sock").expectMisuse(t, "--prefix needs a value")
	run("dump", "-H", "--prefix", "a").expectMisuse(t, "-H needs a value")
}

// unprintable has DEL, the one-character form of ESC [, and a mark that reverses text.
const unprintable = "a\x7f\u009b\u202ez"

func isPrintable(output string) bool {
	raw := strings.ContainsFunc(output, func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) })
	return !raw && utf8.ValidString(output)
}

func TestMessagesArePrintable(t *testing.T) {
	t.Chdir(t.TempDir())
	text := unprintable + "\x9b"
	must(t, os.WriteFile("file", nil, 0o600))
	for _, args := range [][]string{
		{"--" + text},
		{"help", unprintable},
		{"-p", "-1", "-H", "file/" + text},
		{"get", "k", "--server", "./" + text},
		{"history", text},
		{"check", text},
	} {
		r := run(args...)
		if !isPrintable(r.stdout + r.stderr) {
			t.Errorf("%q printed %q and %q", args, r.stdout, r.stderr)
		}
	}
}
