package transfer

import (
	"os/exec"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

func TestQuotedWordsSurviveAMessageAndAShell(t *testing.T) {
	for _, word := range []string{"plain", "", "it's $HOME", "~/*", "é", "caf\xe9", "a\tb\nc", "-`%s\\n`!", "a:; b"} {
		quoted := quote(word)
		if !utf8.ValidString(quoted) || strings.ContainsFunc(quoted, unicode.IsControl) || strings.ContainsAny(quoted, "`;") {
			t.Errorf("a message would alter %q", quoted)
		}
		if got, err := exec.Command("sh", "-c", "printf '[%s]' "+quoted).Output(); err != nil || string(got) != "["+word+"]" {
			t.Errorf("%s gave %q (%v), want %q", quoted, got, err, word)
		}
	}
}
