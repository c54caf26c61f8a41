package printable

import (
	"encoding/json"
	"strings"
	"testing"
	"unicode"
)

func TestLine(t *testing.T) {
	for text, want := range map[string]string{
		`plain "é" \ 日本 ` + "\ufffd": `plain "é" \ 日本 ` + "\ufffd",
		"\x1b[2J\r\n\t\x7f":          `\x1b[2J\r\n\t\x7f`,
		"\u009b\u202e\u2066\u2028":   `\u009b\u202e\u2066\u2028`,
		"\U000e0041":                 `\U000e0041`,
		"\x9b\xe2\x80":               `\x9b\xe2\x80`,
	} {
		if got := Line(text); got != want {
			t.Errorf("%q became %q, want %q", text, got, want)
		}
		if got := Line(want); got != want {
			t.Errorf("%q was escaped again, as %q", want, got)
		}
	}
}

func TestJSONKeepsEveryCharacter(t *testing.T) {
	var all []rune
	for r := range rune(0x11000) {
		all = append(all, r)
	}
	text := string(all) + "\\\u202e\U000e0041\U0010ffff"
	encoded, err := json.Marshal(text)
	if err != nil {
		t.Fatal(err)
	}
	escaped := JSON(encoded)
	for _, r := range string(escaped) {
		if !unicode.IsGraphic(r) {
			t.Fatalf("%U is raw", r)
		}
	}
	var decoded string
	if err := json.Unmarshal(escaped, &decoded); err != nil {
		t.Fatal(err)
	}
	if decoded != text {
		t.Error("the text has changed")
	}
}

func TestWriterTakesACharacterInPieces(t *testing.T) {
	var got strings.Builder
	w := NewWriter(&got)
	for _, b := range []byte("é\u202e\n\xc3\n") {
		if _, err := w.Write([]byte{b}); err != nil {
			t.Fatal(err)
		}
	}
	if want := "é\\u202e\n\\xc3\n"; got.String() != want {
		t.Errorf("got %q, want %q", got.String(), want)
	}
}
