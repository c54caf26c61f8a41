package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"go.yaml.in/yaml/v3"
)

// entry is one key of a config file, with its value as text.
type entry struct {
	key    string
	values []string
	isList bool
	// isNumber is set where the format has already turned the digits into a
	// number, so that their base is lost.
	isNumber bool
}

// decodeFile returns the settings in a file, as viper takes them. Decoding is not left to
// viper, because it would read the mode 0660 as the number 432, and would not notice a key
// that is there twice in different case.
func decodeFile(path string, text []byte) (map[string]any, error) {
	entries, err := decodeEntries(path, text)
	if err != nil {
		return nil, err
	}
	values := map[string]any{}
	for _, e := range entries {
		s, err := settingFor(e)
		if err != nil {
			return nil, err
		}
		if _, twice := values[s.name]; twice {
			return nil, fmt.Errorf("%s is set twice", s.name)
		}
		values[s.name] = strings.Join(e.values, ",")
	}
	return values, nil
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

// decodeEntries finds the format from the file's extension, or else from how its text looks.
func decodeEntries(path string, text []byte) ([]entry, error) {
	extension := strings.ToLower(filepath.Ext(path))
	switch {
	case extension == ".json", json.Valid(text):
		return decodeJSON(text)
	case extension == ".yaml", extension == ".yml":
		return decodeYAML(text)
	case bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")):
		return decodeJSON(text)
	case extension == ".toml", regexp.MustCompile(`(?m)^\s*[\w-]+\s*=`).Match(text):
		return decodeTOML(text)
	}
	return decodeYAML(text)
}

// decodeJSON reads JSON as the YAML that it is, which keeps repeated keys and the
// digits of numbers. So it also takes comments and a trailing comma.
func decodeJSON(text []byte) ([]entry, error) {
	invalid := json.Unmarshal(text, new(json.RawMessage))
	if invalid == nil {
		text = []byte(strings.NewReplacer(`\\`, `\\`, `\/`, `/`).Replace(string(text))) // the one escape that YAML lacks
	}
	entries, err := decodeYAML(text)
	if err == nil {
		return entries, nil
	}
	if syntax, ok := errors.AsType[*json.SyntaxError](invalid); ok {
		before := text[:max(syntax.Offset-1, 0)]
		return nil, fmt.Errorf("line %d is not valid JSON: %w", 1+bytes.Count(before, []byte("\n")), syntax)
	}
	return nil, errors.New(strings.TrimPrefix(err.Error(), "yaml: "))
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
		if syntax, ok := errors.AsType[*toml.DecodeError](err); ok {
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
