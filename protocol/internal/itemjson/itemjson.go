// Package itemjson writes an item as JSON, for a wildcard key's value and for the command line.
package itemjson

import (
	"encoding/base64"
	"fmt"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Append appends an object. expiry is in Unix milliseconds, or 0. It is written as the first whole
// second at which the item is gone.
func Append(p, key, value []byte, flags uint32, cas uint64, expiry int64) []byte {
	p = AppendField(append(p, '{'), "key", key)
	p = AppendField(append(p, ','), "value", value)
	return fmt.Appendf(p, `,"flags":%d,"cas":%d,"expiry":%d}`, flags, cas, (expiry+999)/1000)
}

// AppendField writes text as a string, and any other bytes in base64 under a name
// that says so. Unlike package json it escapes every unprintable character, since
// the output may go to a terminal.
func AppendField(p []byte, name string, value []byte) []byte {
	p = append(append(p, '"'), name...)
	if !utf8.Valid(value) {
		p = append(p, `_base64":"`...)
		return append(base64.StdEncoding.AppendEncode(p, value), '"')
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
