package protocol_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/store"
)

// TestTranscripts plays each file in testdata over every transport. The lines
// of a transcript are:
//
//	> text        sent with "\r\n"; neighbouring lines are sent together
//	>> text       sent as it is
//	< text        expected, with "\r\n"
//	<< text       expected as it is
//	! advance 5s  moves the clock
//	! restart     restarts the server
//	! counted     waits until the statistics have counted the items
//	! hangup      closes the client's sending side
//	! closed      expects the server to close the connection, and opens another
//	! NAME VALUE  on the first lines, a setting
//
// Text has Go's escapes, "{ab*3}" is "ababab", and "{n}" matches any number.
func TestTranscripts(t *testing.T) {
	t.Parallel()
	files, err := filepath.Glob("testdata/*/*.txt")
	if err != nil || len(files) == 0 {
		t.Fatal("no transcripts", err)
	}
	for _, file := range files {
		content, err := os.ReadFile(file)
		must(t, err)
		for _, transport := range []string{"tcp4", "tcp6", "unix", "udp", "bytewise"} {
			t.Run(strings.TrimPrefix(file, "testdata/")+"/"+transport, func(t *testing.T) {
				if transport == "tcp6" {
					skipWithoutIPv6(t)
				}
				t.Parallel()
				(&player{t: t, transport: transport}).play(string(content))
			})
		}
	}
}

type player struct {
	t         *testing.T
	transport string
	settings  []func(*rig)
	rig       *rig
	client    *client
	unsent    string
}

func (p *player) play(transcript string) {
	number := 0
	defer func() {
		if p.t.Failed() {
			p.t.Logf("at line %d", number)
		}
	}()
	for line := range strings.Lines(transcript) {
		number++
		mark, text, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " ")
		switch mark {
		case ">":
			p.unsent += p.expand(text) + "\r\n"
		case ">>":
			p.unsent += p.expand(text)
		case "<":
			p.flush()
			p.expect(p.expand(text))
		case "<<":
			p.flush()
			p.client.expect(p.expand(text))
		case "!":
			name, value, _ := strings.Cut(text, " ")
			p.direct(name, value)
		case "", "#":
		default:
			p.t.Fatalf("unknown mark %q", mark)
		}
	}
	// Nothing may be left over.
	p.unsent += "version\r\n"
	p.flush()
	p.expect("VERSION 1.6.18")
}

func (p *player) connect() {
	if p.rig == nil {
		p.rig = newRig(p.t, p.settings...)
	}
	if p.transport == "bytewise" {
		p.client = p.rig.dialBytewise()
	} else {
		p.client = p.rig.dialOn(p.transport)
	}
}

func (p *player) flush() {
	if p.client == nil {
		p.connect()
	}
	if p.unsent != "" {
		p.client.send(p.unsent)
		p.unsent = ""
	}
}

func (p *player) expect(want string) {
	if !strings.Contains(want, "{n}") {
		p.client.expect(want + "\r\n")
		return
	}
	pattern := strings.ReplaceAll(regexp.QuoteMeta(want), `\{n\}`, `[0-9]+`)
	if got := p.client.line(); !regexp.MustCompile("^" + pattern + "$").MatchString(got) {
		p.t.Fatalf("got %q, want %q", got, want)
	}
}

func (p *player) direct(name, value string) {
	n, _ := strconv.Atoi(value)
	if setting := map[string]func(*rig){
		"max-item-size":     func(r *rig) { r.config.MaxItemSize = n },
		"range-limit":       func(r *rig) { r.config.RangeLimit = uint64(n) },
		"wildcard":          func(r *rig) { r.config.Wildcard = value },
		"disable-flush-all": func(r *rig) { r.config.DisableFlush = true },
		"evict":             func(r *rig) { r.options.MaxDisk, r.options.Evict = store.MinDisk, true },
	}[name]; setting != nil && p.rig == nil {
		p.settings = append(p.settings, setting)
		return
	}
	p.flush()
	switch name {
	case "advance":
		d, err := time.ParseDuration(value)
		must(p.t, err)
		p.rig.advance(d)
	case "restart":
		p.rig.restart()
		p.connect()
	case "counted":
		p.client.awaitCount()
	case "hangup":
		p.client.closeWrite()
	case "closed":
		// Over UDP only the datagram ends. Anything more would spoil the next reply.
		if p.transport != "udp" {
			p.client.expectClosed()
			p.connect()
		}
	default:
		p.t.Fatalf("unknown or misplaced directive %q", name)
	}
}

var repetition = regexp.MustCompile(`\{([^{}*]+)\*([0-9]+)\}`)

func (p *player) expand(text string) string {
	text = repetition.ReplaceAllStringFunc(text, func(match string) string {
		parts := repetition.FindStringSubmatch(match)
		n, _ := strconv.Atoi(parts[2])
		return strings.Repeat(parts[1], n)
	})
	text, err := strconv.Unquote(`"` + strings.ReplaceAll(text, `"`, `\"`) + `"`)
	must(p.t, err)
	return text
}
