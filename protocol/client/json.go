package client

import "github.com/cairn-kv/cairn/protocol/internal/itemjson"

// AppendJSON appends the item as the object that a wildcard key's value lists: key, value, flags, cas
// and expiry. A key or value that is not UTF-8 is in key_base64 or value_base64 instead.
func (it Item) AppendJSON(p []byte) []byte {
	object := itemjson.Item{Key: []byte(it.Key), Value: it.Value, Flags: it.Flags, CAS: it.CAS}
	if !it.Expiry.IsZero() {
		object.Expiry = it.Expiry.UnixMilli()
	}
	return object.Append(p)
}

// AppendJSONField appends one such field, without braces or a comma.
func AppendJSONField(p []byte, name, value string) []byte {
	return itemjson.AppendField(p, name, []byte(value))
}
