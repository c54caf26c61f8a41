package serve

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/cmd/internal/config"
)

const unprintable = "é\x1b\x7f\u009b\u202e\U000e0041"

func TestLogEscapesEveryPartOfAnEntry(t *testing.T) {
	for _, asJSON := range []bool{false, true} {
		for _, text := range []string{unprintable, "\x9b", "one\ntwo\r\x9b"} {
			var out strings.Builder
			log := newLogger(config.Config{JSONLogs: asJSON}, &out)
			log.Named(text).Info(text, text, 1, "string", text, "quoted", hclog.Quote(text), "error", errors.New(text), "list", []error{errors.New(text)})
			entry := strings.TrimSuffix(out.String(), "\n")
			entry = strings.ReplaceAll(entry, "\n  ", "")
			raw := strings.ContainsFunc(entry, func(r rune) bool { return !unicode.IsGraphic(r) })
			if raw || !utf8.ValidString(entry) {
				t.Errorf("%q was logged as %q", text, out.String())
			}
		}
	}
}

func TestJSONLogDecodesToTheSameText(t *testing.T) {
	var out strings.Builder
	newLogger(config.Config{JSONLogs: true}, &out).Info(unprintable, "key", hclog.Quote(unprintable))
	var entry map[string]string
	if err := json.Unmarshal([]byte(out.String()), &entry); err != nil {
		t.Fatal(err)
	}
	if entry["@message"] != unprintable || entry["key"] != unprintable {
		t.Errorf("the entry is %q", entry)
	}
}
