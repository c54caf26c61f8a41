package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxFileSize = 1 << 20

// ReadText returns a small text file as UTF-8 with "\n" line ends, whether it
// was saved as UTF-8 or UTF-16, with or without a byte-order mark.
func ReadText(path string) ([]byte, error) {
	return readText(path, nil)
}

// ReadCommented is ReadText for a file in which a line that begins with # is a
// comment. A comment may be in any encoding, such as Latin-1.
func ReadCommented(path string) ([]byte, error) {
	return readText(path, regexp.MustCompile(`^[ \t]*#`))
}

// readConfig is ReadCommented for a file in which a comment may also follow a value.
func readConfig(path string) ([]byte, error) {
	return readText(path, regexp.MustCompile(`^(?:(?:[^"'#]|"[^"]*"|'[^']*')*[ \t])?#`))
}

// readText cuts a line that is not UTF-8 to what upToComment matches, if that is not nil.
func readText(path string, upToComment *regexp.Regexp) ([]byte, error) {
	raw, err := readSmall(path)
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err // the caller names the file
	}
	if err != nil {
		return nil, err
	}
	raw = bytes.TrimPrefix(raw, []byte("\ufeff")) // or BOMOverride would hide the bytes that are not UTF-8
	var unmarked transform.Transformer = transform.Nop
	if len(raw) >= 2 && raw[0] == 0 {
		unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	} else if len(raw) >= 2 && raw[1] == 0 {
		unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	}
	text, _, err := transform.Bytes(unicode.BOMOverride(unmarked), raw)
	if err != nil {
		return nil, err
	}
	text = []byte(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(text)))
	lines := bytes.Split(text, []byte("\n"))
	for i, line := range lines {
		if !utf8.Valid(line) && upToComment != nil && upToComment.Match(line) {
			lines[i] = upToComment.Find(line)
		}
		if !utf8.Valid(lines[i]) || bytes.IndexByte(line, 0) >= 0 {
			return nil, fmt.Errorf("line %d is not UTF-8 or UTF-16 text: save the file as UTF-8", i+1)
		}
	}
	return bytes.Join(lines, []byte("\n")), nil
}

func readSmall(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	raw, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if len(raw) > maxFileSize {
		err = fmt.Errorf("it is larger than the limit of %s", formatSize(maxFileSize))
	}
	return raw, errors.Join(err, f.Close())
}
