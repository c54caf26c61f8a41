// Package itemjson writes an item as JSON, for a wildcard key's value and for the command line.
package itemjson

import (
	"encoding/base64"
	"fmt"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Item is what is written.
type Item struct {
	Key, Value []byte
	Flags      uint32
	CAS        uint64
	Expiry     int64 // Unix milliseconds, or 0
}

// Append appends an object. Its expiry is the first whole second at which the item is gone.
func (it Item) Append(p []byte) []byte {
	p = AppendField(append(AppendField(append(p, '{'), "key", it.Key), ','), "value", it.Value)
	return fmt.Appendf(p, `,"flags":%d,"cas":%d,"expiry":%d}`, it.Flags, it.CAS, (it.Expiry+999)/1000)
}

// AppendField writes text as a string, and any other bytes in base64 under a name
// that says so. Unlike package json it escapes every unprintable character, since
// the output may go to a terminal.
func AppendField(p []byte, name string, value []byte) []byte {
	if p = append(append(p, '"'), name...); !utf8.Valid(value) {
		return append(base64.StdEncoding.AppendEncode(append(p, `_base64":"`...), value), '"')
	}
	p = append(p, `":"`...)
	for _, r := range string(value) {
		switch {
		case r == '"' || r == '\\':
			p = append(p, '\\', byte(r))
		case unicode.IsGraphic(r):
			p = utf8.AppendRune(p, r)
		default:
			for _, unit := range utf16.AppendRune(nil, r) {
				p = fmt.Appendf(p, `\u%04x`, unit)
			}
		}
	}
	return append(p, '"')
}
