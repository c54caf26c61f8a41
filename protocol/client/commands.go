package client

import (
	"context"
	"encoding/binary"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/cairn-kv/cairn/protocol/internal/itemjson"
	"github.com/cairn-kv/cairn/protocol/internal/packet"
)

// Item is a key and what it holds.
type Item struct {
	Key   string
	Value []byte
	Flags uint32

	// TTL is how long a stored item lives, rounded up to a second. Zero is for
	// ever. Reads do not report it.
	TTL time.Duration

	// CAS is the item's version. Reads report it, and CompareAndSwap checks it.
	CAS uint64

	// Only range reads report these: when the item expires, which is zero for never, and the length
	// of its value. A server of release 0.1.0 does not tell the first.
	Expiry time.Time
	Size   int
}

// AppendJSON appends the item as the object that a wildcard key's value lists: key, value, flags, cas
// and expiry. A key or value that is not UTF-8 is in key_base64 or value_base64 instead.
func (it Item) AppendJSON(p []byte) []byte {
	var expiry int64
	if !it.Expiry.IsZero() {
		expiry = it.Expiry.UnixMilli()
	}
	return itemjson.Append(p, []byte(it.Key), it.Value, it.Flags, it.CAS, expiry)
}

// AppendJSONField appends one such field, without braces or a comma.
func AppendJSONField(p []byte, name, value string) []byte {
	return itemjson.AppendField(p, name, []byte(value))
}

func (r response) item(key string) Item {
	it := Item{Key: key, Value: r.value, CAS: r.CAS}
	if len(r.extras) >= 4 {
		it.Flags = binary.BigEndian.Uint32(r.extras)
	}
	return it
}

// appendTTL appends an exptime. The protocol reads more than 30 days as Unix time.
func appendTTL(extras []byte, ttl time.Duration) []byte {
	const maxRelative = 30 * 24 * time.Hour
	seconds := int64(math.Ceil(ttl.Seconds()))
	if ttl < 0 {
		seconds = int64(maxRelative.Seconds()) + 1 // in 1970
	} else if ttl > maxRelative {
		seconds = min(time.Now().Unix()+seconds, math.MaxUint32)
	}
	return binary.BigEndian.AppendUint32(extras, uint32(seconds))
}

func itemExtras(flags uint32, ttl time.Duration) []byte {
	return appendTTL(binary.BigEndian.AppendUint32(nil, flags), ttl)
}

func countExtras(delta uint64) []byte {
	extras := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, delta), 0)
	return binary.BigEndian.AppendUint32(extras, packet.NoCreate)
}

func badKey(key string) bool { return key == "" || len(key) > maxKeySize }

// do sends a request and reads its responses, passing all but the last to visit.
func (c *Client) do(ctx context.Context, r request, visit func(response) bool) (last response, err error) {
	if len(r.value) > maxValueSize {
		return last, ErrTooLarge
	}
	err = c.use(ctx, func(cn *conn) (err error) {
		last, err = cn.roundTrip(r, visit)
		return err
	})
	return last, err
}

func (c *Client) doKeyed(ctx context.Context, r request) (response, error) {
	if badKey(r.key) {
		return response{}, ErrBadKey
	}
	return c.do(ctx, r, ignore)
}

func ignore(response) bool { return true }

// Get returns an item, or ErrNotFound.
func (c *Client) Get(ctx context.Context, key string) (Item, error) {
	return c.fetch(ctx, request{opcode: packet.Get, key: key})
}

// GetAndTouch is Get and Touch in one step.
func (c *Client) GetAndTouch(ctx context.Context, key string, ttl time.Duration) (Item, error) {
	return c.fetch(ctx, request{opcode: packet.GAT, key: key, extras: appendTTL(nil, ttl)})
}

func (c *Client) fetch(ctx context.Context, r request) (Item, error) {
	found, err := c.doKeyed(ctx, r)
	if err != nil {
		return Item{}, err
	}
	return found.item(r.key), nil
}

// GetMulti returns the items that exist.
func (c *Client) GetMulti(ctx context.Context, keys ...string) (map[string]Item, error) {
	// A batch fits the socket's buffers, so the server never waits for the
	// client to read while the client waits for it.
	const batch = 128
	if slices.ContainsFunc(keys, badKey) {
		return nil, ErrBadKey
	}
	items := map[string]Item{}
	err := c.use(ctx, func(cn *conn) error {
		for keys := range slices.Chunk(keys, batch) {
			for _, key := range keys {
				cn.write(request{opcode: packet.GetKQ, key: key})
			}
			_, err := cn.roundTrip(request{opcode: packet.Noop}, func(r response) bool {
				key := string(r.key)
				items[key] = r.item(key)
				return true
			})
			cn.clean = false // an error may be one key's, with more responses behind it
			if err != nil {
				return err
			}
		}
		cn.clean = true
		return nil
	})
	if err != nil {
		return nil, err
	}
	return items, nil
}

// Set stores an item, and returns its new version.
func (c *Client) Set(ctx context.Context, it Item) (cas uint64, err error) {
	return c.store(ctx, packet.Set, it, 0)
}

// Add is Set if the key has no item, and otherwise returns ErrExists.
func (c *Client) Add(ctx context.Context, it Item) (cas uint64, err error) {
	return c.store(ctx, packet.Add, it, 0)
}

// Replace is Set if the key has an item, and otherwise returns ErrNotFound.
func (c *Client) Replace(ctx context.Context, it Item) (cas uint64, err error) {
	return c.store(ctx, packet.Replace, it, 0)
}

// CompareAndSwap is Set if the key's item still has the version it.CAS, and
// otherwise returns ErrExists or ErrNotFound.
func (c *Client) CompareAndSwap(ctx context.Context, it Item) (cas uint64, err error) {
	if it.CAS == 0 {
		it.CAS = math.MaxUint64 // on the wire, 0 would match anything
	}
	return c.store(ctx, packet.Set, it, it.CAS)
}

func (c *Client) store(ctx context.Context, opcode packet.Opcode, it Item, cas uint64) (uint64, error) {
	r, err := c.doKeyed(ctx, request{opcode: opcode, key: it.Key, value: it.Value, extras: itemExtras(it.Flags, it.TTL), cas: cas})
	return r.CAS, err
}

// Append adds bytes after an item's value.
func (c *Client) Append(ctx context.Context, key string, value []byte) error {
	_, err := c.doKeyed(ctx, request{opcode: packet.Append, key: key, value: value})
	return err
}

// Prepend adds bytes before an item's value.
func (c *Client) Prepend(ctx context.Context, key string, value []byte) error {
	_, err := c.doKeyed(ctx, request{opcode: packet.Prepend, key: key, value: value})
	return err
}

// Delete removes an item.
func (c *Client) Delete(ctx context.Context, key string) error {
	_, err := c.doKeyed(ctx, request{opcode: packet.Delete, key: key})
	return err
}

// Touch gives an item a new lifetime.
func (c *Client) Touch(ctx context.Context, key string, ttl time.Duration) error {
	_, err := c.doKeyed(ctx, request{opcode: packet.Touch, key: key, extras: appendTTL(nil, ttl)})
	return err
}

// Increment adds to an existing counter, wrapping at 2^64, and returns its new value.
func (c *Client) Increment(ctx context.Context, key string, delta uint64) (uint64, error) {
	return c.count(ctx, packet.Increment, key, delta)
}

// Decrement subtracts from an existing counter, stopping at 0, and returns its new value.
func (c *Client) Decrement(ctx context.Context, key string, delta uint64) (uint64, error) {
	return c.count(ctx, packet.Decrement, key, delta)
}

func (c *Client) count(ctx context.Context, opcode packet.Opcode, key string, delta uint64) (uint64, error) {
	r, err := c.doKeyed(ctx, request{opcode: opcode, key: key, extras: countExtras(delta)})
	if err != nil {
		return 0, err
	}
	if len(r.value) != 8 {
		return 0, errors.New("the server's counter is not 8 bytes long")
	}
	return binary.BigEndian.Uint64(r.value), nil
}

// Flush removes every item, after a delay that may be zero.
func (c *Client) Flush(ctx context.Context, delay time.Duration) error {
	_, err := c.do(ctx, request{opcode: packet.Flush, extras: appendTTL(nil, delay)}, ignore)
	return err
}

// Version returns the server's protocol level. It serves as a ping.
func (c *Client) Version(ctx context.Context) (string, error) {
	r, err := c.do(ctx, request{opcode: packet.Version}, ignore)
	if err != nil {
		return "", err
	}
	return string(r.value), nil
}

// Stats returns a group of statistics, such as "" or "settings".
func (c *Client) Stats(ctx context.Context, group string) (map[string]string, error) {
	if len(group) > maxKeySize {
		return nil, ErrBadKey
	}
	stats := map[string]string{}
	_, err := c.do(ctx, request{opcode: packet.Stat, key: group}, func(r response) bool {
		stats[string(r.key)] = string(r.value)
		return true
	})
	if err != nil {
		return nil, err
	}
	return stats, nil
}
