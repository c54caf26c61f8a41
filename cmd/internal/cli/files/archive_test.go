package files

import (
	"errors"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/store/backup"
)

func TestHistoryEscapesWhatAnArchiveSays(t *testing.T) {
	const text, escaped = "a\u202e\x1b\n\x9bz", `a\u202e\x1b\n\x9bz`
	history := describeHistory([]backup.Timeline{{Events: []backup.Event{{Text: text}}, Faults: []error{errors.New(text)}}})
	if strings.Count(history, escaped) != 2 {
		t.Errorf("the history is %q", history)
	}
}
