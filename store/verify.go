package store

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"time"

	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/throttle"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// Verification compares the items of a group's sites at one index of its log.
type Verification struct {
	Index uint64     `json:"index"`
	Sites []SiteHash `json:"sites"`
}

// SiteHash is one site's part in a Verification.
type SiteHash struct {
	Address string `json:"address"`
	Items   uint64 `json:"items"`
	Hash    string `json:"hash"`

	// Differs is set if most sites have another Hash. In a tie the leader's counts as right.
	Differs bool `json:"differs"`

	// Skipped says why the site has no Hash, if it has none.
	Skipped string `json:"skipped,omitempty"`
}

// Verify has every site hash its items, while clients are served. It returns once those that can have done so.
func (m *Member) Verify(ctx context.Context) (Verification, error) {
	result, err := m.replica.Verify(ctx)
	if err != nil {
		return Verification{}, err
	}
	v := Verification{Index: result.Index}
	for _, site := range result.Sites {
		v.Sites = append(v.Sites, SiteHash(site))
	}
	return v, nil
}

// hash covers the key and the header of each item that has not expired, and the size and the checksum of
// its value. So it is the same wherever a site keeps a value, and need not read the log: the scrub
// checks the values there against those checksums.
func (s *snapshot) hash(ctx context.Context) (items uint64, sum string, err error) {
	db, total := s.view.db, sha256.New()
	var from, entry []byte
	for more := true; more && err == nil; {
		start, left := time.Now(), sweepItems
		err = s.use(func() error {
			more = false
			_, err := index.Scan(s.view.index, from, nil, func(key []byte, it *record.Item, _ int) bool {
				left--
				if left < 0 {
					from, more = append([]byte(nil), key...), true
				} else if !it.Expired(int64(s.view.now)) {
					entry = appendForHash(entry[:0], key, it)
					total.Write(entry)
					items++
				}
				return !more
			})
			return cmp.Or(err, ctx.Err())
		})
		db.throttle.Rest(throttle.HoldingRoom, time.Since(start))
	}
	return items, hex.EncodeToString(total.Sum(nil)[:16]), err
}

func appendForHash(dst, key []byte, it *record.Item) []byte {
	sum := it.Place.Sum
	if !it.InLog() {
		sum = wal.Checksum(it.Value)
	}
	dst = it.AppendHeader(append(append(dst, byte(len(key))), key...))
	return binary.BigEndian.AppendUint32(binary.AppendUvarint(dst, uint64(it.Size())), sum)
}
