package memcachedb

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/cmd/internal/printable"
)

func TestQuotedWordsSurviveAMessageAndAShell(t *testing.T) {
	for _, word := range []string{"plain", "", "it's $HOME", "~/*", "é", "caf\xe9", "a\tb\nc", "-`%s\\n`!", "a:; b", "a\u202eb"} {
		quoted := quote(word)
		if printable.Line(quoted) != quoted || strings.ContainsAny(quoted, "`;") {
			t.Errorf("a message would alter %q", quoted)
		}
		if got, err := exec.Command("sh", "-c", "printf '[%s]' "+quoted).Output(); err != nil || string(got) != "["+word+"]" {
			t.Errorf("%s gave %q (%v), want %q", quoted, got, err, word)
		}
	}
}
