package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/viper"
	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxFileSize = 1 << 20

// entry is one key of a config file, with its value as text.
type entry struct {
	key    string
	values []string
	isList bool
	// isNumber is set where the format has already turned the digits into a
	// number, so that their base is lost.
	isNumber bool
}

// mergeFile gives v the settings in a file. It decodes the file itself, because
// viper would read the mode 0660 as the number 432, and would not notice a key
// that is there twice in different case.
func mergeFile(v *viper.Viper, path string) error {
	text, err := ReadText(path)
	if err != nil {
		return err
	}
	decode := decodeYAML
	if json.Valid(text) {
		// JSON is YAML, but for one escape.
		text = []byte(strings.NewReplacer(`\\`, `\\`, `\/`, `/`).Replace(string(text)))
	} else if isTOML(path, text) {
		decode = decodeTOML
	}
	entries, err := decode(text)
	if err != nil {
		return err
	}
	values := map[string]any{}
	for _, e := range entries {
		s, err := settingFor(e)
		if err != nil {
			return err
		}
		if _, twice := values[s.name]; twice {
			return fmt.Errorf("%s is set twice", s.name)
		}
		values[s.name] = strings.Join(e.values, ",")
	}
	return v.MergeConfigMap(values)
}

func settingFor(e entry) (setting, error) {
	name := strings.ReplaceAll(strings.ToLower(strings.TrimSpace(e.key)), "_", "-")
	all := slices.DeleteFunc(settings(), func(s setting) bool { return s.name == configFlag })
	i := slices.IndexFunc(all, func(s setting) bool { return s.name == name })
	switch {
	case i < 0:
		return setting{}, fmt.Errorf("unknown key %q; the keys are the long flag names in cairn --help", e.key)
	case e.isList && all[i].kind != kindList:
		return setting{}, fmt.Errorf("%s takes one value, not a list", name)
	case e.values == nil:
		return setting{}, fmt.Errorf("%s needs a plain value", name)
	case e.isNumber && name == "unix-mask":
		return setting{}, fmt.Errorf(`%s is octal, so put it in quotes: "0770"`, name)
	}
	return all[i], nil
}

// ReadText returns a small text file as UTF-8 with "\n" line ends, whether it
// was saved as UTF-8 or UTF-16, with or without a byte-order mark.
func ReadText(path string) ([]byte, error) {
	raw, err := readSmall(path)
	if pathErr := new(fs.PathError); errors.As(err, &pathErr) {
		err = pathErr.Err // the caller names the file
	}
	if err != nil {
		return nil, err
	}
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
	for i, line := range bytes.Split(text, []byte("\n")) {
		if !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
			return nil, fmt.Errorf("line %d is not UTF-8 or UTF-16 text: save the file as UTF-8", i+1)
		}
	}
	return text, nil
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

// isTOML goes by the file's extension, or else by a "key = value" line.
func isTOML(path string, text []byte) bool {
	switch strings.ToLower(filepath.Ext(path)) {
	case ".toml":
		return true
	case ".yaml", ".yml", ".json":
		return false
	}
	return regexp.MustCompile(`(?m)^\s*[\w-]+\s*=`).Match(text)
}

func decodeYAML(text []byte) (entries []entry, err error) {
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	for {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return entries, nil
		} else if err != nil {
			return nil, err
		}
		top := document.Content[0]
		if top.Kind != yaml.MappingNode && top.Tag != "!!null" {
			return nil, fmt.Errorf(`line %d: expected settings such as "port: 11211"`, top.Line)
		}
		for pair := range slices.Chunk(top.Content, 2) {
			key, value := pair[0], pair[1]
			entries = append(entries, entry{key: key.Value, values: yamlValues(value), isList: value.Kind == yaml.SequenceNode})
		}
	}
}

func yamlValues(node *yaml.Node) (values []string) {
	nodes := []*yaml.Node{node}
	if node.Kind == yaml.SequenceNode {
		nodes = node.Content
	}
	for _, n := range nodes {
		if n.Kind != yaml.ScalarNode || n.Tag == "!!null" {
			return nil
		}
		values = append(values, n.Value)
	}
	return values
}

func decodeTOML(text []byte) (entries []entry, err error) {
	var table map[string]any
	if err := toml.Unmarshal(text, &table); err != nil {
		if syntax := new(toml.DecodeError); errors.As(err, &syntax) {
			line, _ := syntax.Position()
			return nil, fmt.Errorf("line %d: %w", line, err)
		}
		return nil, err
	}
	for _, key := range slices.Sorted(maps.Keys(table)) {
		e := entry{key: key}
		switch value := table[key].(type) {
		case []any:
			e.isList = true
			for _, element := range value {
				e.values = append(e.values, fmt.Sprint(element))
			}
		case map[string]any:
		default:
			_, e.isNumber = value.(int64)
			e.values = []string{fmt.Sprint(value)}
		}
		entries = append(entries, e)
	}
	return entries, nil
}
